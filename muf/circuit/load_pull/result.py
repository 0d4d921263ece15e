"""The result of a simulated load-pull or source-pull."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...engine import Complex, InputError, Quantity, Result, named_group, stored_as, suggestion
from ...models.protocol import HasGainContours
from ...rf.reference import Reference
from .contours import Contour, Surface
from .sweep import sense

FITTED, OUTSIDE, UNSOLVED, OSCILLATES = "fitted", "outside", "unsolved", "oscillates"
SWEPT_EDGE, FITTED_EDGE = "swept edge", "fitted edge"
METHODS = ("grid", "circles")


@stored_as("load-pull")
@dataclass(frozen=True, eq=False, repr=False)
class LoadPull(Result):
    """Metrics over a grid of reflections, and the best reflection for some of them.

    `result["pout_dbm"]` and its kin lie along `point`, whose coordinates are gamma_re, gamma_im and `region`.
    `["best_gamma"]`, `["best_pout_dbm"]` and their kin lie along `best_for`, the metric that was optimised.
    `region` is "fitted", "outside" (the models' fitted region), "unsolved" or "oscillates"; for a best reflection,
    also "swept edge" or "fitted edge". `terminations` (harmonic, side) are the reflections that were not pulled.
    """

    values: Quantity
    best_gamma: Quantity
    at_best: Quantity
    terminations: Quantity
    side: str
    harmonic: int
    held: dict[str, float]
    freq_hz: float
    blocks: tuple[str, ...]
    reference: Reference = field(default_factory=Reference)
    three_port: HasGainContours | None = None

    _headline = (("best_pout_dbm", "value"), ("pout_dbm", "value"))

    def _make_groups(self) -> Iterator[Quantity]:
        yield self.values.assign_coords(best_for=("point", np.full(len(self.values), "")))
        yield named_group(self.best_gamma, [], ["best_gamma"])
        yield self.at_best.assign_coords(quantity=[f"best_{name}" for name in self._metrics])

    @property
    def _metrics(self) -> list[str]:
        return self.values.coords["quantity"].values.tolist()

    @property
    def gamma(self) -> Complex:
        """The grid's reflections."""
        return self.values.coords["gamma_re"].values + 1j * self.values.coords["gamma_im"].values

    def best(self, metric: str, quantity: str = "gamma") -> Quantity:
        """The reflection at which `metric` is best, or another `quantity` there. Each perturbed run finds its own."""
        if metric not in (known := self.best_gamma.coords["best_for"].values.tolist()):
            raise InputError(f"the best reflection for '{metric}' was not asked for; {suggestion(metric, known)}")
        found = self[f"best_{quantity}"].sel(best_for=metric)
        return found.drop_vars(list(found.coords))

    def contours(
        self,
        metric: str,
        levels: Any,
        *,
        from_best: bool = False,
        coverage: float | None = None,
        method: str = "grid",
    ) -> list[Contour]:
        """One contour for each level, with its confidence band: from Monte Carlo, or first-order with no samples.

        from_best: the levels are distances from each run's own best value, so that errors common to all loads cancel.
        method: "circles" takes the lines of a three-port model from intersecting circles, and not from the grid.
        """
        if metric not in self._metrics:
            raise InputError(f"this load-pull has no metric '{metric}'; {suggestion(metric, self._metrics)}")
        if method not in METHODS:
            raise InputError(f"unknown method '{method}'; {suggestion(str(method), METHODS)}")
        wanted, value, offset = np.asarray(levels, float).ravel(), self[metric], 0.0
        if not np.isfinite(wanted).all() or (from_best and (wanted <= 0).any()):
            raise InputError(f"the levels are {levels}; expected finite numbers, and positive ones from the best")
        if from_best:
            best = self.best(metric, metric)
            if not np.isfinite(offset := best.nominal.item()):
                raise InputError(f"'{metric}' has no best value in the fitted region to count the levels from")
            value, wanted = value - best + offset, offset - sense(metric) * wanted
        nominal = value.nominal.values
        known = np.flatnonzero(np.isfinite(nominal))
        low, high = np.full((2, len(nominal)), np.nan)
        if len(known):
            ends = value.isel(point=known).interval(coverage, "monte-carlo" if value.sample_count else "linear")
            low[known], high[known] = (end.values for end in ends)
        surface = Surface(self.gamma, nominal, low, high, decibels=metric in ("pout_dbm", "gain_db", "power_gain_db"))
        found = [surface.contour(metric, level) for level in wanted.tolist()]
        return [replace(one, lines=tuple(self._circles(one))) for one in found] if method == "circles" else found

    def _circles(self, contour: Contour) -> Sequence[Complex]:
        if self.three_port is None or contour.metric not in ("pout_dbm", "gain_db"):
            raise InputError(
                "circles give the contours of pout_dbm and gain_db of one three-port model, whose load is pulled at a "
                'fixed drive from a matched source, against its own reference impedance; use method = "grid"'
            )
        drive_dbm = self.held["drive_dbm"]
        gain_db = contour.level - drive_dbm if contour.metric == "pout_dbm" else contour.level
        return self.three_port.gain_contours(drive_dbm, gain_db, self.freq_hz)
