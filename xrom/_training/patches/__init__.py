"""Building the patches of an affine case's model: small models of parts of the box."""
