"""The full model: sparse direct solves and their nonlinear iterations, on the CPU."""
