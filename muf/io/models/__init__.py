"""Formats that hold behavioural models."""
