"""Calibration methods, one to a module. Each solves for the error terms from its standards."""
