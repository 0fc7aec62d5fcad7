"""Calibration: the parameters that measurements point to, and how sure those are."""
