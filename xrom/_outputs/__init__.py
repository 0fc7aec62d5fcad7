"""What is computed from a flow: forces, fluxes, probes, integrals and derived fields."""
