"""Coaxial standards in the makers' form: a termination, given by a polynomial, behind an offset line.

Each is referred to the port's impedance, `reference`, and not to its offset's own. All arguments are in SI units: the
one-way `delay` in s, the `loss` in ohm/s at 1 GHz, and coefficient k in F/Hz^k or H/Hz^k.
"""

import numpy as np

from .lines import Array, Line, Number, line_network, off_zero, terminated


def offset_thru(
    freq_hz: Number, reference: Number, delay: Number = 0, loss: Number = 0, z0: Number | None = None
) -> Array:
    """The S-parameters of an offset line alone.

    Parameters
    ----------
    freq_hz : float or array
        The frequency, in Hz.
    reference : float or array
        The port's impedance, in ohms.
    delay : float or array
        The one-way delay, in s.
    loss : float or array
        The offset loss at 1 GHz, in ohm/s. It grows as the root of the frequency.
    z0 : float or array, optional
        The line's impedance without its loss, in ohms; the port's by default.

    Returns
    -------
    array, (..., 2, 2)
        The S-parameters.

    Examples
    --------
    >>> s = calkits.offset_thru(1e9, 50, delay=100e-12, loss=2.2e9)
    >>> print(f"{abs(s[1, 0]):.4f} at {np.angle(s[1, 0], deg=True):.1f} degrees")
    0.9978 at -36.1 degrees
    """
    z0 = reference if z0 is None else z0
    freq_hz = off_zero(freq_hz)
    omega, skin = 2 * np.pi * freq_hz, loss * np.sqrt(freq_hz / 1e9)
    per_second = 1j * omega + (1 + 1j) * skin / (2 * z0)
    return line_network(Line(per_second, z0 + (1 - 1j) * skin / (2 * omega)), delay, reference)


def _cubic(freq_hz: Number, *coefficients: Number) -> Number:
    return sum(coefficient * freq_hz**power for power, coefficient in enumerate(coefficients))


def offset_open(
    freq_hz: Number, reference: Number, c0: Number = 0, c1: Number = 0, c2: Number = 0, c3: Number = 0, **offset: Number
) -> Array:
    """An open, with its fringing capacitance, behind an offset line.

    Parameters
    ----------
    freq_hz : float or array
        The frequency, in Hz.
    reference : float or array
        The port's impedance, in ohms.
    c0, c1, c2, c3 : float or array
        The capacitance is c0 + c1 f + c2 f^2 + c3 f^3, with coefficient k in F/Hz^k.
    **offset
        The offset line's `delay`, `loss` and `z0`, as in `offset_thru`.

    Returns
    -------
    array
        The reflection coefficient.

    Examples
    --------
    >>> reflection = calkits.offset_open(1e9, 50, c0=49.4e-15, delay=29.24e-12)
    >>> print(f"{np.angle(reflection, deg=True):.2f} degrees")
    -22.83 degrees
    """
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
    c0: Number = 0,
    c1: Number = 0,
    c2: Number = 0,
    c3: Number = 0,
    **offset: Number,
) -> Array:
    """A resistance in series with an inductance, with a capacitance across both, behind an offset line.

    Parameters
    ----------
    freq_hz : float or array
        The frequency, in Hz.
    reference : float or array
        The port's impedance, in ohms.
    resistance : float or array, optional
        In ohms; the port's impedance by default.
    l0, l1, l2, l3 : float or array
        The inductance is l0 + l1 f + l2 f^2 + l3 f^3, with coefficient k in H/Hz^k.
    c0, c1, c2, c3 : float or array
        The capacitance is c0 + c1 f + c2 f^2 + c3 f^3, with coefficient k in F/Hz^k.
    **offset
        The offset line's `delay`, `loss` and `z0`, as in `offset_thru`.

    Returns
    -------
    array
        The reflection coefficient.

    Examples
    --------
    >>> print(f"{calkits.offset_load(1e9, 50, resistance=51, l0=20e-12):.4f}")
    0.0099+0.0012j
    """
    resistance = reference if resistance is None else resistance
    impedance = resistance + 2j * np.pi * freq_hz * _cubic(freq_hz, l0, l1, l2, l3)
    impedance = impedance / (1 + 2j * np.pi * freq_hz * _cubic(freq_hz, c0, c1, c2, c3) * impedance)
    return terminated(offset_thru(freq_hz, reference, **offset), (impedance - reference) / (impedance + reference))


def offset_short(freq_hz: Number, reference: Number, **parameters: Number) -> Array:
    """A short, with its inductance, behind an offset line.

    Parameters
    ----------
    freq_hz : float or array
        The frequency, in Hz.
    reference : float or array
        The port's impedance, in ohms.
    **parameters
        `l0` to `l3`, `c0` to `c3` and a `resistance` (zero by default) as in `offset_load`, and `delay`, `loss` and
        `z0` as in `offset_thru`.

    Returns
    -------
    array
        The reflection coefficient.

    Examples
    --------
    >>> reflection = calkits.offset_short(1e9, 50, l0=2e-12, delay=31.8e-12)
    >>> print(f"{np.angle(reflection, deg=True):.2f} degrees")
    157.08 degrees
    """
    return offset_load(freq_hz, reference, parameters.pop("resistance", 0), **parameters)
