"""Formats that hold S-parameters."""
