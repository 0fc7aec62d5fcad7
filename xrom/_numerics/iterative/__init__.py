"""The iterative solver's parts that know nothing of flow: GMRES, the smoother, and products with no matrix."""
