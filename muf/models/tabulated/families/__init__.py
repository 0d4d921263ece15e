"""The tabulated families, one to a module."""
