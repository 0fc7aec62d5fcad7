"""Whether an answer can be trusted: its error estimates, its stability and branch, and so its status."""
