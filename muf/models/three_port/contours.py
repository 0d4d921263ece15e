"""Load-pull contours of the three-port model, by intersecting circles.

In the plane of z = a2/a1, the loads that give one |w|, and so one Gn, lie on the circle |1 + S32 z| = |w/a1|. At that
Gn the device is linear, and the loads of one gain lie on the circle |S21 + S22 z|^2 - |z|^2 = gain. As |w| is swept,
the two circles' intersections trace the contour.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine import Array, Complex, Real
from . import equations
from .equations import ARC, Spline, abscissa

_SEARCH_POINTS = 4001


@dataclass(frozen=True, eq=False)
class Contour:
    """A closed curve of load reflections, `gamma`, that all give one output power from one drive.

    `fitted` marks the loads at which |w| stays within the model's fitted range.
    """

    pout_dbm: float
    gain_db: float
    gamma: Complex
    fitted: Array

    def fitted_lines(self) -> list[Complex]:
        """The stretches of the curve that lie within the model's fitted range."""
        edges = np.flatnonzero(np.diff(np.pad(self.fitted, 1))).reshape(-1, 2)
        return [self.gamma[start:stop] for start, stop in edges if stop - start > 1]


class _Crossing(NamedTuple):
    """The circles meet at z = middle ± along sqrt(room)."""

    room: Real
    middle: Complex
    along: Complex
    s21: Complex
    s22: Complex
    level: Real


@dataclass(frozen=True, eq=False)
class Circles:
    """The two families of circles, at one drive. `drive` is |a1| over the highest fitted |w|.

    The first circle is written Re(S32 z)/|S32| + |S32| |z|^2/2 = p, which becomes a line where S32 is zero. So p,
    and not |w|, is what is swept.
    """

    spline: Spline
    parameters: Real
    drive: float

    def linear(self, level: Real) -> tuple[Complex, Complex]:
        """S21 and S22 at these |w|, given over the highest fitted."""
        parts = equations.unpack(self.parameters)
        shift = parts.column[1] * equations.chord(parts.bend, self.spline.value(self.parameters[ARC:], abscissa(level)))
        return parts.s[1, 0] + shift, parts.s[1, 1] + shift * parts.s32

    def _crossing(self, p: Real, gain: float) -> _Crossing:
        """Where the circles of these values of p meet the circles of this gain."""
        s32 = complex(equations.unpack(self.parameters).s32[0])
        level = self.drive * np.sqrt(np.maximum(1 + 2 * abs(s32) * p, 0))
        s21, s22 = self.linear(level)
        loss = np.where(np.abs(s22) < 1, 1 - np.abs(s22) ** 2, np.nan)
        centre, square = s21 * s22.conj() / loss, (np.abs(s21) ** 2 / loss - gain) / loss
        # Taking |z|^2 from the gain's circle leaves the line through both intersections.
        normal = np.exp(-1j * np.angle(s32)) + abs(s32) * centre
        at_centre = (centre * np.exp(1j * np.angle(s32))).real + abs(s32) * (np.abs(centre) ** 2 + square) / 2
        distance, normal = (p - at_centre) / np.abs(normal), normal / np.abs(normal)
        room = np.nan_to_num(square - distance**2, nan=-1)
        return _Crossing(room, centre + distance * normal, 1j * normal, s21, s22, level)

    def _grid(self, gain: float) -> Real:
        """Values of p that take in every passive load, and the tip of a contour too small for their spacing."""
        size = abs(equations.unpack(self.parameters).s32[0])
        s21, s22 = self.linear(np.linspace(0, 3, 100))
        reach = float(np.max(np.abs(s21) / np.maximum(1 - np.abs(s22), 0.02)))
        low, high = max(-reach, -0.5 / max(size, 1e-300)), reach + size * reach**2 / 2
        grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _SEARCH_POINTS))
        best = int(self._crossing(grid, gain).room[1:-1].argmax())
        return np.union1d(grid, np.linspace(grid[best], grid[best + 2], 201))

    def loops(self, gain: float, points: int) -> list[tuple[Complex, Real]]:
        """Each closed curve of this transducer gain: its load reflections, and |w| over the highest fitted."""
        with np.errstate(invalid="ignore", divide="ignore"):
            grid = self._grid(gain)
            meets = np.pad(self._crossing(grid, gain).room > 0, 1)
            edges = np.flatnonzero(np.diff(meets)).reshape(-1, 2)
            inside, outside = grid[edges - np.array([0, 1])], grid[np.clip(edges - np.array([1, 0]), 0, len(grid) - 1)]
            for _ in range(50):  # bisect for the ends of each range of p in which the circles meet
                middle = (inside + outside) / 2
                within = self._crossing(middle.ravel(), gain).room.reshape(middle.shape) > 0
                inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
            turn = np.linspace(0, 2 * np.pi, points)
            curves = []
            for low, high in inside:
                crossing = self._crossing(low + (high - low) * np.sin(turn / 2) ** 2, gain)
                z = crossing.middle + crossing.along * np.sign(np.pi - turn) * np.sqrt(np.maximum(crossing.room, 0))
                gamma = z / (crossing.s21 + crossing.s22 * z)
                curves.append((np.r_[gamma[:-1], gamma[0]], crossing.level))
        return curves
