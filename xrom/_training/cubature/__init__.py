"""Training a case that is not affine."""
