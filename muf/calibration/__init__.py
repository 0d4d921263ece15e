"""Calibration: error models, standards and kits, and the methods that solve for the errors."""
