"""The reduced model as plain arrays, and its solvers, written against the array API."""
