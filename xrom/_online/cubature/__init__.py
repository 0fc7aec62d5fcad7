"""The reduced equations of a case that is not affine: two matrix products around the pointwise physics."""
