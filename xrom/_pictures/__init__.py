"""Figures, drawn without pyplot so that they need no screen and leave the user's plots alone."""
