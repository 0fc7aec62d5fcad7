"""Users' expressions and the parameters in them: parsing, evaluating, and the split into affine terms."""
