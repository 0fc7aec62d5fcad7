"""Moving a mesh with the parameters."""
