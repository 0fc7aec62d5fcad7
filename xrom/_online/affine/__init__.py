"""The reduced equations of an affine case, and the solvers that use their structure."""
