"""One result as the report sees it: real-valued traces over a sweep."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..engine import (
    BUDGET_PREFIX,
    SAMPLING_ERRORS,
    Array,
    Quantity,
    Real,
    Result,
    named_group,
    parts_of,
    settings,
    without_warnings,
)
from .contents import Run
from .sweeps import Sweep


@dataclass(frozen=True)
class Measure:
    """A part of a named quantity, shown as `scale` * value + `offset`. The scale is positive."""

    name: str
    part: str
    label: str
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    wraps: bool = False  # a phase in degrees, within one turn

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def of_spread(self, words: str) -> str:
        """A heading for a difference of two values, which for dBm is in dB."""
        return f"{words} ({'dB' if self.unit == 'dBm' else self.unit})" if self.unit else words


def magnitude(name: str, label: str = "") -> Measure:
    return Measure(name, "db", label or f"|{name}|", "dB")


def phase(name: str, label: str = "") -> Measure:
    return Measure(name, "deg", label or f"Phase of {name}", "deg", wraps=True)


def power(name: str) -> Measure:
    """Of a wave in sqrt(W)."""
    return Measure(name, "db", f"Power of {name}", "dBm", offset=30)


@dataclass(frozen=True, eq=False)
class Trace:
    """A measure's statistics at each point, named as in the result files. `origins` is the budget.

    `errors` holds the sampling errors, and `first_order` the verdict of the check against Monte Carlo.
    """

    nominal: Real
    low: Real
    high: Real
    u_linear: Real
    u_mc: Real
    dof: Real
    origins: dict[str, Real]
    mc_mean: Real
    errors: dict[str, Real]
    first_order: Array
    failed: Array

    @property
    def uncertain(self) -> Array:
        return np.isfinite(self.nominal) & np.isfinite(self.u_linear) & ((self.u_linear > 0) | (self.u_mc > 0))


@dataclass(frozen=True, eq=False, repr=False)
class _Derived(Result):
    name: str
    value: Quantity

    def _make_groups(self) -> Iterator[Quantity]:
        yield named_group(self.value, [], [self.name])


class View:
    """The statistics come from the run's table, so that the report and the result files agree."""

    def __init__(self, run: Run, name: str, sweep: Sweep) -> None:
        self.name, self.result, self.sweep = name, run.results[name], sweep
        self.coverage, self.samples = float(run.settings["coverage"]), int(run.settings["samples"])
        self.digits = int(run.settings.get("digits", 1))
        columns = dict.fromkeys(column for table in run.tables.values() for column in table)
        self.run_origins = list(_origins(columns))
        self.tables = [run.tables[name]]
        self._rows = {key: (0, rows) for key, rows in _positions(self.tables[0]).items()}
        self._quantities: dict[str, Quantity] = {}
        self._traces: dict[Measure, Trace] = {}

    def __contains__(self, name: str) -> bool:
        return (name, "value") in self._rows or (name, "re") in self._rows

    def along(self, sweep: Sweep) -> "View":
        """For quantities of this result that have points of their own."""
        other = copy.copy(self)
        other.sweep = sweep
        return other

    def derive(self, name: str, value: Quantity) -> None:
        """Add a quantity over the same points, which the result does not name."""
        with without_warnings(), settings(digits=self.digits):  # the section counts failed samples, these among them
            table = _Derived(name, value).table(self.coverage, details=True)
        self._rows |= {key: (len(self.tables), rows) for key, rows in _positions(table).items()}
        self.tables.append(table)
        self._quantities[name] = value

    def quantity(self, name: str) -> Quantity:
        if name not in self._quantities:
            self._quantities[name] = self.result[name]
        return self._quantities[name]

    def at(self, measure: Measure, point: int) -> Quantity:
        """The measure at one point, with its mechanisms and samples."""
        value = self.quantity(measure.name)
        one = value.isel(dict(zip(value.dims, np.unravel_index(point, value.shape), strict=True)))
        return parts_of(one)[measure.part] * measure.scale + measure.offset

    def trace(self, measure: Measure) -> Trace:
        if measure not in self._traces:
            table, positions = self._rows[measure.name, measure.part]
            rows = self.tables[table].iloc[positions]

            def scaled(column: str) -> Real:
                return rows[column].to_numpy(float) * measure.scale

            nominal, low, high = (scaled(column) + measure.offset for column in ("nominal", "low", "high"))
            origins = {origin: scaled(BUDGET_PREFIX + origin) for origin in _origins(rows)}
            self._traces[measure] = Trace(
                nominal, low, high, scaled("u_linear"), scaled("u_mc"), rows["dof"].to_numpy(float),
                {origin: u for origin, u in origins.items() if (u > 0).any()},
                scaled("mc_mean") + measure.offset, {name: scaled(name) for name in SAMPLING_ERRORS},
                rows["first_order"].to_numpy(str), rows["failed"].to_numpy(int),
            )  # fmt: skip
        return self._traces[measure]

    def why_not_uncertain(self, measures: Iterable[Measure]) -> str:
        """Tell an exact quantity from an uncertain one whose dB or phase is singular."""
        if any((self.quantity(measure.name).u() != 0).any() for measure in measures):
            return "First order gives no uncertainty here, as when an estimate is zero or has no value"
        return "No stated uncertainty has any effect here"

    def representative(self, measure: Measure) -> int:
        """The point nearest the sweep's focus, preferring one with an uncertainty and a sound calibration."""
        trace = self.trace(measure)
        sound = np.ones(len(trace.nominal), bool) if self.sweep.doubtful is None else ~self.sweep.doubtful
        for wanted in (trace.uncertain & sound, trace.uncertain, np.isfinite(trace.nominal)):
            for line in self.sweep.lines:
                places = np.flatnonzero(wanted[line.points])
                if len(places):
                    return int(line.points[places[np.abs(places - self.sweep.focus * (len(line.points) - 1)).argmin()]])
        return 0


def _origins(columns: Iterable[object]) -> Iterator[str]:
    return (str(one).removeprefix(BUDGET_PREFIX) for one in columns if str(one).startswith(BUDGET_PREFIX))


def _positions(table: pd.DataFrame) -> dict[tuple[str, str], Array]:
    return table.groupby(["quantity", "part"], sort=False).indices  # type: ignore[return-value]
