"""The standards of multiline TRL."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ....engine import InputError, Quantity
from ....rf.sparameters import PORTS, SParameters, converted
from ...kit import KitStandard
from ...standards import raw_reflection, reflection_on_grid


@dataclass(frozen=True, eq=False)
class Line:
    """A raw measurement of a line, or of the thru, for `multiline_trl`.

    Attributes
    ----------
    measured : SParameters
        The raw two-port.
    length : float, Quantity or a kit's standard
        The line's whole length in metres. A kit's line brings all its dimensions.
    mismatch : float
        The standard uncertainty of the real and of the imaginary part of (Z - Z0)/(Z + Z0), where Z is this line's
        impedance and Z0 that of all. It applies to the length beyond the thru's.

    Examples
    --------
    An error of 1% in the length is one of 2% in the effective permittivity.

    >>> def read(s):
    ...     return muf.SParameters.from_arrays([10e9], [0.05 * np.eye(2) + 0.9 * np.array(s)])
    >>> def line(length):
    ...     s21 = np.exp(-2j * np.pi * 10e9 * 2 * length / 299792458)
    ...     return read([[0, s21], [s21, 0]])
    >>> lines = [muf.Line(line(0), 0), muf.Line(line(4e-3), muf.normal("length", 4e-3, 4e-5))]
    >>> ereff = muf.multiline_trl(lines, [muf.Reflect(read(-np.eye(2)))], ereff=4)["ereff"].real
    >>> print(f"{ereff.nominal.item():.2f}, u = {ereff.u().item():.2f}")
    4.00, u = 0.08
    """

    measured: SParameters
    length: float | Quantity | KitStandard
    mismatch: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "measured", converted(self.measured))


@dataclass(frozen=True, eq=False)
class Reflect:
    """A raw measurement of one unknown reflect on both ports, for `multiline_trl`.

    Attributes
    ----------
    measured : SParameters or a pair of SParameters
        The raw two-port, or the pair (on port 1, on port 2).
    estimate : complex
        The reflection, to within 90 degrees at the lowest frequency where the lines are well conditioned.
    offset : float
        The distance in metres from the thru's centre to where the estimate holds. It is negative towards the analyser.
    asymmetry : float
        The standard uncertainty of the real and of the imaginary part of the reflection at each port, as far as the
        two ports differ.

    Examples
    --------
    The estimate only says that this reflect is an open. The calibration finds its value.

    >>> def read(s):
    ...     return muf.SParameters.from_arrays([10e9], [0.05 * np.eye(2) + 0.9 * np.array(s)])
    >>> def line(length):
    ...     s21 = np.exp(-2j * np.pi * 10e9 * 2 * length / 299792458)
    ...     return read([[0, s21], [s21, 0]])
    >>> reflect = muf.Reflect(read((0.9 - 0.3j) * np.eye(2)), estimate=1)
    >>> calibration = muf.multiline_trl([muf.Line(line(0), 0), muf.Line(line(4e-3), 4e-3)], [reflect], ereff=4)
    >>> calibration.correct(reflect.measured)["S11"].nominal.values.round(6)
    array([0.9-0.3j])
    """

    measured: SParameters
    estimate: complex = -1
    offset: float = 0.0
    asymmetry: float = 0.0

    def __post_init__(self) -> None:
        measured = converted(self.measured)
        object.__setattr__(self, "measured", _as_two_port(measured) if isinstance(measured, tuple) else measured)


def _as_two_port(pair: tuple[SParameters, SParameters]) -> SParameters:
    """The reflect on port 1 and the reflect on port 2, as one reading that transmits nothing."""
    if len(pair) != 2:
        raise InputError(f"a reflect has {len(pair)} readings; expected a two-port, or one reading for each port")
    first = raw_reflection(pair[0], 1)
    s11, s22 = (reflection_on_grid(pair, port, first, both=False) for port in (1, 2))
    s = sum(
        value * xr.DataArray(np.diag(place), dims=PORTS) for value, place in zip((s11, s22), np.eye(2), strict=True)
    )
    return SParameters.from_arrays(first.freq_hz, s, source=f"{first.source} and {pair[1].source}")


def kit_standards(lines: Sequence[Line]) -> list[KitStandard]:
    """The kit's standard of each line that has one."""
    return [line.length for line in lines if isinstance(line.length, KitStandard)]
