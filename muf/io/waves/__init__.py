"""Formats that hold waves."""
