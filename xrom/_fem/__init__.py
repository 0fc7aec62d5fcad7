"""Finite elements: the spaces, assembly, constraints and the discrete equations."""
