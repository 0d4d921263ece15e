"""What a result's numbers refer to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine import Array, InputError, stored_as

Impedance = complex | Sequence[complex] | Array  # in ohms: one for all ports, or one for each

POWER_WAVES = "RMS power waves in sqrt(W), current into the device, time dependence exp(+jwt)"
RELATIVE_WAVES = "power waves on an arbitrary scale at each frequency: only their ratios have a meaning"
UNPHASED_WAVES = f"{POWER_WAVES}; with no phase calibration, the phase between harmonics has no meaning"


@stored_as("reference")
@dataclass(frozen=True)
class Reference:
    """The reference impedance, the wave definition and the reference plane, in words.

    `ohms` is the impedance as a number, one for each port or one for all, where it is known.
    """

    impedance: str = "as in the data"
    waves: str = POWER_WAVES
    plane: str = "as in the data"
    ohms: tuple[complex, ...] = ()

    def at(self, ohms: Impedance) -> "Reference":
        """With this impedance: a number, or one for each port."""
        values = np.atleast_1d(np.asarray(ohms, complex))
        if values.ndim > 1 or not len(values) or not (np.isfinite(values) & (values.real > 0)).all():
            raise InputError(f"the reference impedance is {ohms}; expected ohms with a positive real part")
        values = values[:1] if (values == values[0]).all() else values
        numbers = tuple(value if value.imag else value.real for value in values.tolist())
        listed = ", ".join(f"{number:g}" for number in numbers)
        return replace(self, impedance=f"{listed} ohm", ohms=numbers)
