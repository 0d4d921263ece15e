"""Calibration methods, one to a file. All give a `Calibration`."""
