"""Uniform lines, with time dependence exp(+j w t). All arguments are in SI units, and broadcast."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Number = Array | complex

SPEED_OF_LIGHT = 299_792_458.0
MU_0 = 1.25663706127e-6
EPSILON_0 = 1 / (MU_0 * SPEED_OF_LIGHT**2)


class Line(NamedTuple):
    """The propagation constant in 1/m, and the characteristic impedance in ohms."""

    gamma: Array
    impedance: Array


def _forward_root(squared: Number) -> Array:
    """The root that travels and decays in the positive direction. Its cut is far from any real line."""
    root = np.sqrt(np.asarray(squared) + 0j)
    return np.where(root.real + root.imag < 0, -root, root)


def propagation_constant(freq_hz: Number, ereff: Number = 1.0, cutoff_hz: Number = 0.0) -> Array:
    """`ereff` has a negative imaginary part if lossy; `cutoff_hz` is that of the filled guide."""
    squared = ereff * (np.square(cutoff_hz, dtype=float) - np.square(freq_hz, dtype=float))
    return 2 * np.pi / SPEED_OF_LIGHT * _forward_root(squared)


def effective_permittivity(freq_hz: Number, gamma: Number) -> Array:
    """The relative permittivity of the medium in which a plane wave would have this gamma."""
    return -np.square(gamma * (SPEED_OF_LIGHT / (2 * np.pi * np.asarray(freq_hz))))


def _surface_impedance(omega: Number, conductivity: Number) -> Array:
    return (1 + 1j) * np.sqrt(omega * MU_0 / (2 * np.asarray(conductivity)))


def coaxial_line(
    freq_hz: Number,
    inner_diameter: Number,
    outer_diameter: Number,
    eccentricity: Number = 0.0,
    conductivity: Number = np.inf,
    permittivity: Number = 1.0,
    loss_tangent: Number = 0.0,
) -> Line:
    """The TEM mode, with conductors many skin depths thick. `eccentricity` is the distance between their axes."""
    d, big_d, omega = inner_diameter, outer_diameter, 2 * np.pi * freq_hz
    shape = np.arccosh((big_d**2 + d**2 - 4 * eccentricity**2) / (2 * big_d * d))
    series = (
        1j * omega * MU_0 * shape / (2 * np.pi) + _surface_impedance(omega, conductivity) * (1 / d + 1 / big_d) / np.pi
    )
    shunt = omega * 2 * np.pi * EPSILON_0 * permittivity / shape * (loss_tangent + 1j)
    gamma = _forward_root(series * shunt)
    return Line(gamma, gamma / shunt)


def pin_gap_inductance(gap: Number, inner_diameter: Number, pin_diameter: Number) -> Array:
    """The series inductance where the inner conductor narrows to its pin for the length `gap`."""
    return MU_0 * gap * np.log(inner_diameter / np.asarray(pin_diameter)) / (2 * np.pi)


def waveguide_cutoff(width: Number, permittivity: Number = 1.0) -> Array:
    return SPEED_OF_LIGHT / (2 * width * np.sqrt(permittivity))


def rectangular_waveguide(
    freq_hz: Number, width: Number, height: Number, conductivity: Number = np.inf, permittivity: Number = 1.0
) -> Line:
    """The TE10 mode, above its cutoff. The wall's reactance adds as much to beta as its resistance does to alpha.

    The impedance is the wave impedance times 2 height/width, the ratio of V^2 to 2 P. Between guides of slightly
    different size it gives the reflection of the step, apart from the step's small reactance.
    """
    omega, cutoff = 2 * np.pi * freq_hz, waveguide_cutoff(width, permittivity)
    lossless = propagation_constant(freq_hz, permittivity, cutoff)
    wall = _surface_impedance(omega, conductivity) * (1 + 2 * height / width * (cutoff / freq_hz) ** 2) / height
    gamma = lossless + wall * 1j * omega * EPSILON_0 * permittivity / lossless
    return Line(gamma, 2 * height / width * 1j * omega * MU_0 / gamma)


def planar_impedance(freq_hz: Number, gamma: Number, capacitance: Number, loss_tangent: Number = 0.0) -> Array:
    """Z0 of a quasi-TEM line, from its measured gamma and its capacitance per length."""
    return gamma / (2 * np.pi * np.asarray(freq_hz) * capacitance * (loss_tangent + 1j))


def line_network(line: Line, length: Number, reference: Number, series: tuple[Number, Number] = (0, 0)) -> Array:
    """S-parameters (..., 2, 2) of a line with a series impedance at each end, as travelling waves of `reference`."""
    cosh, sinh, ratio = np.cosh(line.gamma * length), np.sinh(line.gamma * length), line.impedance / reference
    first, second = series[0] / reference, series[1] / reference
    c = sinh / ratio
    a, d = cosh + first * c, cosh + second * c
    b = sinh * ratio + first * cosh + second * a
    s11, s21, s22 = np.broadcast_arrays(a + b - c - d, 2.0, d + b - c - a)
    return np.stack([np.stack([s11, s21], -1), np.stack([s21, s22], -1)], -2) / (a + b + c + d)[..., None, None]


def terminated(s: Array, reflection: Number) -> Array:
    """The reflection at port 1 of a two-port (..., 2, 2) whose port 2 ends in `reflection`."""
    return s[..., 0, 0] + s[..., 0, 1] * s[..., 1, 0] * reflection / (1 - s[..., 1, 1] * reflection)
