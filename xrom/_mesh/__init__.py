"""Meshes: the kinds of cell, and how a checked mesh is built from arrays, from a file's elements or on a grid."""
