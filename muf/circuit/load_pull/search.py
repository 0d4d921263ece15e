"""The grid of reflections, and the climb to the best one within its disc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...engine import Array, Complex, Real, iterate

_REACH = 2e-3  # the stencil's radius; the best reflection is off by about its square
_TURNS = np.exp(2j * np.pi * np.arange(6) / 6)
STENCIL = np.r_[0, _REACH * _TURNS]  # offsets whose values give a slope and a curvature
_TOLERANCE = 1e-6  # the step after one this small is below the rounding
_MOST_STEPS = 40


@dataclass(frozen=True)
class Disc:
    """The swept region of the Smith chart."""

    centre: complex
    radius: float
    rings: int

    @property
    def spacing(self) -> float:
        return self.radius / self.rings

    @property
    def grid(self) -> Complex:
        """The centre, and 6 k points on ring k, which are about evenly spaced everywhere."""
        rings = [k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, self.rings + 1)]
        return np.round(self.centre + self.spacing * np.concatenate([[0], *rings]), 15)

    def on_edge(self, gamma: Complex) -> Array:
        return np.abs(gamma - self.centre) >= self.radius * (1 - 1e-9)


def _step(disc: Disc, gamma: Complex, values: Real) -> Complex:
    """Newton's step uphill, along the rim where that is in the way. `values` is (..., stencil).

    Near gamma the value rises by Re(conj(slope) z) + (mean |z|^2 + Re(conj(twist) z^2)) / 2.
    """
    rise = values[..., 1:] - values[..., :1]
    slope, mean = rise @ _TURNS / (3 * _REACH), rise.sum(axis=-1) / (3 * _REACH**2)
    twist = rise @ _TURNS**2 * (2 / (3 * _REACH**2))

    def along(direction: Complex, bend: Real | float = 0.0) -> Real:
        curvature = mean + (twist.conj() * direction**2).real - bend
        gradient = (slope.conj() * direction).real
        return gradient / np.maximum(-curvature, 2 * np.abs(gradient) / disc.spacing + 1e-300)

    axis = np.exp(0.5j * np.angle(twist))
    offset = gamma - disc.centre
    free = offset + axis * (along(axis) + 1j * along(1j * axis))
    outward = np.exp(1j * np.angle(offset))
    push = (slope.conj() * outward).real
    rim = disc.radius * outward * np.exp(1j * along(1j * outward, push / disc.radius) / disc.radius)
    return np.where(disc.on_edge(gamma) & (push > 0), rim, free / np.maximum(np.abs(free) / disc.radius, 1)) - offset


def climb(disc: Disc, gamma: Complex, score: Callable[[Complex], Real]) -> Complex:
    """The nearest maximum of `score`, which maps reflections (..., stencil) to values; NaN where none is found."""

    def step_at(reflections: Complex, moving: Array) -> Complex:
        return -_step(disc, reflections[..., 0], score(reflections + STENCIL))[..., None]

    return iterate(step_at, gamma[..., None], tolerance=_TOLERANCE, most_steps=_MOST_STEPS).roots[..., 0]
