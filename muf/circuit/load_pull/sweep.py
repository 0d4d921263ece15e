"""A load-pull as a plain function of its terminations and its circuit's parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...engine import Array, Complex, Index, Real
from ...models.protocol import with_one_batch_axis
from ..metrics import LOSSLESS, dbm
from . import solver as solver
from .search import STENCIL, Disc, climb
from .solver import Bound, Equations, Start, State

Custom = Callable[[Complex, Complex, Real], Real]
_LESS_IS_BETTER = ("pin_dbm", "drive_dbm", "pdc_w", "compression_db")


def sense(metric: str) -> int:
    """1 where the best value is the highest, and -1 where it is the lowest."""
    return -1 if metric in _LESS_IS_BETTER or metric.endswith("_dbc") else 1


class Solution(NamedTuple):
    """The metrics (batch, case, metric), and each steady state with its unknowns: the small signal's first, if any."""

    values: Real
    states: list[State]
    starts: list[Start]


@dataclass(frozen=True, eq=False)
class Setup:
    """What is pulled, `place` = (harmonic, side) from 0, and what is held meanwhile."""

    place: tuple[int, int]
    hold: str
    target: float
    small_signal_dbm: float | None
    has_dc: bool
    custom: Mapping[str, Custom]

    def metrics(self, state: State, weak: State | None) -> dict[str, Real]:
        pin, pout = state.pin, state.pout
        found = {"pout_dbm": dbm(pout), "pin_dbm": dbm(pin), "drive_dbm": state.drive_dbm}
        found |= {"gain_db": dbm(pout) - state.drive_dbm, "power_gain_db": dbm(pout) - dbm(pin)}
        if weak is not None:
            found["compression_db"] = dbm(weak.pout) - weak.drive_dbm - found["gain_db"]
            found["am_pm_deg"] = np.angle(state.b[..., 0, 1] / weak.b[..., 0, 1], deg=True)
        if self.has_dc:
            pdc = np.where(state.pdc > 0, state.pdc, np.nan)
            found |= {"pdc_w": pdc, "efficiency_pct": 100 * pout / pdc, "pae_pct": 100 * (pout - pin) / pdc}
        found["return_loss_db"] = -20 * np.log10(np.abs(state.b[..., 0, 0] / state.a[..., 0, 0]))
        for k in range(1, state.a.shape[-2]):
            sent = np.abs(state.b[..., k, 1]) ** 2
            absorbed = sent - np.abs(state.a[..., k, 1]) ** 2
            found[f"h{k + 1}_dbc"] = dbm(np.where(absorbed > LOSSLESS * sent, absorbed, np.nan)) - dbm(pout)
        del found[self.hold]
        return found | {name: metric(state.a, state.b, state.pdc) for name, metric in self.custom.items()}

    def solve(
        self,
        bound: Bound,
        fixed: Complex,
        gamma: Complex,
        starts: list[Start] | None = None,
        least_steps: int = 1,
        afresh: bool = False,
        from_dbm: float | None = None,
    ) -> Solution:
        """At the reflections (batch or 1, case), amid the `fixed` ones (batch, harmonic, side).

        Without `starts`, this is the nominal circuit, and its drive is raised from a small signal or `from_dbm`.
        With `afresh` it is the nominal one too, and the starts, from other reflections, are only guesses.
        """
        terminations = np.repeat(fixed[:, None], gamma.shape[1], axis=1)
        terminations[(..., *self.place)] = gamma
        holds = [("drive_dbm", self.small_signal_dbm)] if self.small_signal_dbm is not None else []
        states: list[State] = []
        solved = []
        for number, (hold, level) in enumerate([*holds, (self.hold, self.target)]):
            target, lowest = np.full(terminations.shape[:2], level), from_dbm
            if hold == "compression_db":
                target, lowest = target + solver.HOLDS[hold](states[0]), self.small_signal_dbm
            equations = Equations(bound, terminations, hold, target)
            start = starts[number] if starts else equations.start(solver.solve_nominal(equations, lowest))
            if afresh:
                start = equations.start(equations.system().newton(start.unknowns))
            unknowns, state = solver.solve_near(equations, start, len(fixed), least_steps)
            states.append(state)
            solved.append(replace(start, unknowns=unknowns))
        found = self.metrics(states[-1], states[0] if holds else None)
        return Solution(np.stack(np.broadcast_arrays(*found.values()), axis=-1), states, solved)


@dataclass(frozen=True, eq=False)
class Search:
    """The best reflection for each of some metrics, `columns`, from `gamma` and the solutions on its stencil."""

    disc: Disc
    columns: Index
    senses: Index
    gamma: Complex
    starts: list[Start]

    def __call__(self, setup: Setup, bound: Bound, fixed: Complex) -> tuple[Complex, Solution]:
        starts = self.starts

        def score(points: Complex) -> Real:
            nonlocal starts
            # Differences over the stencil magnify what a solution lacks, so none is left at its first step.
            values, _, starts = setup.solve(bound, fixed, points.reshape(len(points), -1), starts, least_steps=2)
            each = values.reshape(*points.shape, -1).swapaxes(-1, -2)
            return each[:, np.arange(len(self.columns)), self.columns] * self.senses[:, None]

        gamma = climb(self.disc, np.broadcast_to(self.gamma, (len(fixed), len(self.gamma))), score)
        return gamma, setup.solve(bound, fixed, gamma, taken(starts, slice(None, None, len(STENCIL))))


def taken(starts: list[Start], cases: Array | slice) -> list[Start]:
    return [one.at(cases) for one in starts]


@dataclass(frozen=True, eq=False)
class Sweep:
    """Gives the metrics on the grid, the best reflections and the metrics there.

    Only the points that are `kept`, and the best reflections that were `found`, are solved. The others are NaN.
    """

    setup: Setup
    bind: Callable[..., Bound]
    ranks: list[int]
    grid: Complex
    kept: Array
    starts: list[Start]
    found: Array
    search: Search | None

    def __call__(self, fixed: Complex, *parameters: Array) -> tuple[Real, Complex, Real]:
        lead, (fixed, *flat) = with_one_batch_axis([fixed, *parameters], [2, *self.ranks])
        bound = self.bind(*flat)
        solved = self.setup.solve(bound, fixed, self.grid[None, self.kept], self.starts).values
        values, at_best = (np.full((len(fixed), len(one), solved.shape[-1]), np.nan) for one in (self.kept, self.found))
        values[:, self.kept] = solved
        best = np.full(at_best.shape[:2], complex(np.nan, np.nan))
        if self.search:
            best[:, self.found], solution = self.search(self.setup, bound, fixed)
            at_best[:, self.found] = solution.values
        values, at_best = (one.reshape(*lead, *one.shape[1:]) for one in (values, at_best))
        return values, best.reshape(*lead, -1), at_best
