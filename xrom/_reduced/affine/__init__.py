"""The reduced model of an affine case at work."""
