"""The reduced model of a case that is not affine, at work."""
