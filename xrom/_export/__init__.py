"""Handing a model on: one compact fit of its outputs, written as C, Python, an FMU or a web page."""
