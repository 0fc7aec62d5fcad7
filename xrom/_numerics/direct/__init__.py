"""A multifrontal direct solver for sums of cell matrices. It knows nothing of flow."""
