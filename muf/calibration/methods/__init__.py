"""Calibration methods, one to a module. Each solves for an error model from its standards."""
