"""Coaxial standards in the makers' form: a termination, given by a polynomial, behind an offset line.

Each is referred to the port's impedance, `reference`, and not to its offset's own. All arguments are in SI units: the
one-way `delay` in s, the `loss` in ohm/s at 1 GHz, and coefficient k in F/Hz^k or H/Hz^k.
"""

import numpy as np

from .lines import Array, Line, Number, line_network, terminated


def offset_thru(
    freq_hz: Number, reference: Number, delay: Number = 0, loss: Number = 0, z0: Number | None = None
) -> Array:
    """S-parameters (..., 2, 2) of the offset alone."""
    z0 = reference if z0 is None else z0
    omega, skin = 2 * np.pi * freq_hz, loss * np.sqrt(freq_hz / 1e9)
    per_second = 1j * omega + (1 + 1j) * skin / (2 * z0)
    return line_network(Line(per_second, z0 + (1 - 1j) * skin / (2 * omega)), delay, reference)


def _cubic(freq_hz: Number, *coefficients: Number) -> Number:
    return sum(coefficient * freq_hz**power for power, coefficient in enumerate(coefficients))


def offset_open(
    freq_hz: Number, reference: Number, c0: Number = 0, c1: Number = 0, c2: Number = 0, c3: Number = 0, **offset: Number
) -> Array:
    admittance = 2j * np.pi * freq_hz * _cubic(freq_hz, c0, c1, c2, c3) * reference
    return terminated(offset_thru(freq_hz, reference, **offset), (1 - admittance) / (1 + admittance))


def offset_load(
    freq_hz: Number,
    reference: Number,
    resistance: Number | None = None,
    l0: Number = 0,
    l1: Number = 0,
    l2: Number = 0,
    l3: Number = 0,
    **offset: Number,
) -> Array:
    """A resistance, by default the port's, in series with an inductance."""
    impedance = (reference if resistance is None else resistance) + 2j * np.pi * freq_hz * _cubic(
        freq_hz, l0, l1, l2, l3
    )
    return terminated(offset_thru(freq_hz, reference, **offset), (impedance - reference) / (impedance + reference))


def offset_short(freq_hz: Number, reference: Number, **parameters: Number) -> Array:
    return offset_load(freq_hz, reference, 0, **parameters)
