"""Powers in dBm, to and from watts and the amplitude of a wave.

Waves are RMS power waves in sqrt(W), so a wave a carries |a|^2 watts. All functions work element by element. Their
results go into fits and mechanisms' ids, so the order of their arithmetic must not change.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..engine import Array, Quantity, Real

Power = TypeVar("Power", float, Array, Quantity)


def dbm_from_watts(watts: ArrayLike) -> Real:
    """10 log10(P / 1 mW)."""
    return 10 * np.log10(watts) + 30


def watts_from_dbm(power_dbm: Power) -> Power:
    """The inverse of `dbm_from_watts`. It also takes a quantity, such as a meter's uncertain reading."""
    return 1e-3 * 10 ** (power_dbm / 10)


def dbm_from_wave(wave: ArrayLike) -> Real:
    """10 log10(|a|^2 / 1 mW), the power that a real or complex wave carries. A wave of zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.abs(wave)) + 30


def wave_from_dbm(power_dbm: ArrayLike) -> Real:
    """The amplitude |a|, in sqrt(W), of a wave that carries this power."""
    return 10 ** ((np.asarray(power_dbm, float) - 30) / 20)
