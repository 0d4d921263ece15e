"""Physical models of calibration standards, as plain NumPy functions that accept leading batch axes."""

from .lines import SPEED_OF_LIGHT, effective_permittivity, propagation_constant

__all__ = ["SPEED_OF_LIGHT", "effective_permittivity", "propagation_constant"]
