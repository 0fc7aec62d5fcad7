"""The mathematics of boundary conditions: slip, periodicity, inlet profiles and given velocities."""
