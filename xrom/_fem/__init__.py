"""Finite elements: spaces, tabulated data, operators and outputs."""
