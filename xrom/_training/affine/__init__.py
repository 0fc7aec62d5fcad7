"""Training an affine case: the search for snapshots, and the interpolation of the convection."""
