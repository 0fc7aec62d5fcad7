"""Sweeps, verification and statistics on top of a reduced model."""
