"""States that lie on a grid of drives, and how far a function strays from a smooth curve between those drives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine import Complex, Index, Real

_GAP_DB, _GAP_OVER_USUAL = 0.1, 20  # a step between drives that exceeds both parts two drives of a grid
_LEAST_LOADS = 4  # at most drives of a grid
_NODES_IN_STEP, _MOST_STEPS = 4, 10
_MOST_EVEN_NODES, _LEAST_STEP_DB = 25, 1.0
_CURVE_ERROR = 0.25  # of its distance from a straight line: the error of the curve itself


@dataclass(frozen=True, eq=False)
class DriveGrid:
    """Phase-normalised incident waves `a` (state, harmonic, port), grouped by their drive."""

    a: Complex

    @cached_property
    def groups(self) -> list[Index]:
        """The states at each drive, in rising order. Drives that lie on no grid make one group."""
        order = np.argsort(self.a[:, 0, 0].real, kind="stable")
        steps_db = np.diff(20 * np.log10(self.a[order, 0, 0].real))
        usual_db = np.median(steps_db) if len(steps_db) else 0.0
        is_gap = steps_db > max(_GAP_DB, _GAP_OVER_USUAL * usual_db)
        groups = np.split(order, np.flatnonzero(is_gap) + 1)
        is_grid = steps_db[is_gap].sum() > steps_db.sum() / 3 and np.median(list(map(len, groups))) >= _LEAST_LOADS
        return groups if is_grid else [order]

    @cached_property
    def _levels(self) -> Real:
        """(group): the logarithm of each drive."""
        return np.array([np.log(self.a[states, 0, 0].real).mean() for states in self.groups])

    def nodes(self) -> tuple[Real, Real]:
        """The values of |A11| at which to size the error, and the share at each of the error midway between drives.

        Only a coarse grid has nodes enough to let that error vanish at its drives.
        """
        drive, steps = self.a[:, 0, 0].real, len(self.groups) - 1
        if not 0 < steps <= _MOST_STEPS:
            count = min(int(np.ptp(20 * np.log10(drive)) / _LEAST_STEP_DB + 0.01) + 1, _MOST_EVEN_NODES)
            nodes = np.geomspace(drive.min(), drive.max(), count) if count > 1 else np.array([drive.mean()])
            return nodes, np.ones(count)
        places = np.linspace(0, steps, steps * _NODES_IN_STEP + 1)
        levels = np.r_[np.log(drive.min()), self._levels[1:-1], np.log(drive.max())]
        return np.exp(np.interp(places, np.arange(steps + 1), levels)), np.abs(np.sin(np.pi * places))

    def _moved(self, group: int, to: int) -> Complex:
        """The waves over |A11| of one group's states, shifted and stretched to cover those of another."""
        ratios, others = (self.a[self.groups[at]] / self.a[self.groups[at], :1, :1].real for at in (group, to))
        stretch = others.std(axis=0) / np.maximum(ratios.std(axis=0), 1e-12)
        return others.mean(axis=0) + (ratios - ratios.mean(axis=0)) * stretch

    def straying(self, relative_outputs: Callable[[Complex], Real]) -> Real:
        """(state, output): the squared distance of a function from a cubic through its values at the nearest drives.

        It is taken midway to the next drives, and fewer than four drives add the curve's own error. `relative_outputs`
        takes incident waves to (state, output), with the scattered waves over |A11|.
        """
        by_group = []
        for group, states in enumerate(self.groups):
            near = np.sort(np.argsort(np.abs(np.arange(len(self.groups)) - group), kind="stable")[:5])
            levels, ratios = self._levels[near], np.array([self._moved(group, to) for to in near])
            waves = ratios * np.exp(levels)[:, None, None, None]
            values = relative_outputs(np.concatenate(waves)).reshape(len(near), len(states), -1)
            squares = []
            for side in np.flatnonzero(np.abs(near - group) == 1):
                midway = (levels[side] + self._levels[group]) / 2
                nearest = np.argsort(np.abs(levels - midway))[:4]
                weights = np.linalg.inv(np.vander(levels[nearest] - midway))[-1]
                curve = np.tensordot(weights, values[nearest], 1)
                function = relative_outputs(np.tensordot(weights, ratios[nearest], 1) * np.exp(midway))
                line = (values[side] + values[near == group][0]) / 2
                squares.append((function - curve) ** 2 + (_CURVE_ERROR * (curve - line)) ** 2 * (len(nearest) < 4))
            by_group.append(np.mean(squares, axis=0))
        return np.concatenate(by_group)[np.argsort(np.concatenate(self.groups))]
