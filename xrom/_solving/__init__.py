"""Answering a batch of parameters: the full and the reduced model side by side, and the status of each answer."""
