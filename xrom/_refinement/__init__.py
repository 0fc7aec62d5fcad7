"""Dividing the cells of a mesh, and carrying fields from it to the finer one."""
