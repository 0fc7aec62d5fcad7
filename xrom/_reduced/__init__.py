"""Trained models at work: from a batch of parameters to a batch of flows."""
