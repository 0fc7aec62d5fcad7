"""Numerical algorithms that know nothing of meshes or of flow."""
