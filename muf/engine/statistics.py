"""Statistics of real samples, degrees of freedom and coverage factors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from . import execution
from .arrays import Array, Index, Real
from .settings import current
from .spool import Spooled, Stored


@dataclass(frozen=True, eq=False)
class Summary:
    """Monte Carlo statistics of each element, over its samples that did not fail."""

    mean: Real
    u: Real
    low: Real
    median: Real
    high: Real
    failed: Index

    def part(self, place: int) -> "Summary":
        return Summary(*(figures[..., place : place + 1] for figures in vars(self).values()))

    def widened(self, coverage: float, dof: Real) -> "Summary":
        """Normal draws ignore that a variance was estimated, so stretch the interval about the median by t/z."""
        if np.isinf(dof).all():
            return self
        stretch = coverage_factor(coverage, dof) / coverage_factor(coverage, np.array(np.inf))
        with np.errstate(invalid="ignore"):
            low, high = (
                np.where(np.isinf(dof), end, self.median + stretch * (end - self.median))
                for end in (self.low, self.high)
            )
        return replace(self, low=low, high=high)


def effective_dof(variances: Real, dofs: Sequence[float]) -> Real:
    """Welch-Satterthwaite (JCGM 100, G.2b). `variances` is (mechanism, ...); the rows of one mechanism count once."""
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(variances / variances.sum(axis=0))
        return 1 / np.einsum("m...,m->...", shares**2, 1 / np.array(dofs, float))


def coverage_factor(coverage: float, dof: Real) -> Real:
    from scipy import special

    upper = (1 + coverage) / 2
    factor = np.full(np.shape(dof), special.ndtri(upper))
    finite = dof < 1e9
    factor[finite] = special.stdtrit(dof[finite], upper)
    return factor


Part = Callable[[Array, Array], Real]  # (samples as (element, sample), nominal values as (element, 1)) -> a new array


def _real(samples: Array, nominal: Array) -> Real:
    return samples.real.copy()


def _imaginary(samples: Array, nominal: Array) -> Real:
    return samples.imag.copy()


def _decibels(samples: Array, nominal: Array) -> Real:
    size = np.abs(samples)
    return np.multiply(np.log10(size, out=size), 20, out=size)


def _degrees(samples: Array, nominal: Array) -> Real:
    """Within half a turn of the nominal phase."""
    centre = np.angle(nominal)
    turned = samples * np.exp(-1j * centre)
    with np.errstate(invalid="ignore"):
        right = (turned.real > 0).all()  # as nearly always, and then the quicker arctangent will do
    found = np.arctan(turned.imag / turned.real) if right else np.where(samples == nominal, 0, np.angle(turned))
    return np.rad2deg(np.add(found, centre, out=found), out=found)


PARTS: dict[str, Part] = {"value": _real, "re": _real, "im": _imaginary, "db": _decibels, "deg": _degrees}


def by_blocks(samples: Stored, count: int, work: Callable[[Index, Array], None]) -> None:
    """Call `work(flat elements, their first `count` samples as (element, sample))` for blocks that fit the cache."""
    width = execution.chunk_length(4 * count)
    if isinstance(samples, Spooled):
        size, blocks, read = samples.positions.size, samples.blocks(count), partial(samples.elements, count=count)
    else:
        size = math.prod(samples.shape[1:])
        columns = samples[:count].reshape(count, size)
        blocks = [np.arange(start, min(start + 4 * width, size)) for start in range(0, size, 4 * width)]

        def read(chosen: Index) -> Array:  # type: ignore[misc]
            return np.ascontiguousarray(columns[:, chosen[0] : chosen[-1] + 1].T)

    def block(_: None, chosen: Index) -> None:
        rows = read(chosen)
        with np.errstate(all="ignore"):
            for start in range(0, len(chosen), width):
                work(chosen[start : start + width], rows[start : start + width])

    local = "sync" if current().scheduler == "sync" else "threads"  # the samples are here, and so is the work
    execution.run(block, None, blocks, lambda _: None, local, size * count)


def summarise(
    samples: Stored,
    count: int,
    nominal: Array,
    parts: Sequence[str],
    coverage: float | None,
    shortest: bool = False,
    median: bool = True,
) -> Summary:
    """Of these parts of each element, along a new last axis. The quantiles are exact, or NaN if not asked for."""
    centres = nominal.reshape(-1, 1)
    found = np.empty((6, nominal.size, len(parts)))

    def work(chosen: Index, rows: Array) -> None:
        for place, name in enumerate(parts):
            centre = PARTS[name](centres[chosen], centres[chosen])[:, 0]
            part = PARTS[name](rows, centres[chosen])
            found[:, chosen, place] = _summarise_rows(part, centre, coverage, shortest, median)

    by_blocks(samples, count, work)
    mean, u, low, middle, high, failed = found.reshape(6, *nominal.shape, len(parts))
    return Summary(mean, u, low, middle, high, failed.astype(np.int64))


def _summarise_rows(rows: Real, nominal: Real, coverage: float | None, shortest: bool, middle: bool) -> list[Array]:
    """`rows` is (element, sample), and is overwritten."""
    total = rows.shape[1]
    # Work with deviations, so that a small spread about a large value keeps its digits.
    centre = np.where(np.isfinite(nominal), nominal, 0)
    exact = np.isinf(nominal) & (rows[:, 0] == nominal)  # such as an exact zero, in dB
    rows -= centre[:, None]
    if exact.any():
        exact &= (rows == nominal[:, None]).all(axis=1)
        rows[exact], centre[exact] = 0, nominal[exact]
    sums = rows.sum(axis=1)
    count = np.full(len(rows), total)
    all_good = np.isfinite(sums).all()
    if all_good:
        mean = sums / count
        spread = rows - mean[:, None]
    else:
        good = np.isfinite(rows)
        count = good.sum(axis=1)
        mean = np.where(good, rows, 0).sum(axis=1) / count
        spread = np.where(good, rows - mean[:, None], 0)
        rows[~good] = np.nan  # sorts last
    u = np.sqrt(np.einsum("es,es->e", spread, spread) / np.where(count > 1, count - 1, np.nan))
    low = median = high = np.full(len(rows), np.nan)
    if coverage is not None:
        tail = math.ceil((1 - coverage) / 2 * (total + 1)) + 1
        if all_good and not shortest and 8 * tail < total:
            _sort_where_needed(rows, tail, middle)
        else:
            rows.sort(axis=1)
        median = _quantile(rows, count, 0.5) if middle else median
        if shortest:
            low, high = _shortest(rows, count, coverage)
        else:
            low, high = _quantile(rows, count, (1 - coverage) / 2), _quantile(rows, count, (1 + coverage) / 2)
    return [centre + mean, u, centre + low, centre + median, centre + high, total - count]


def _sort_where_needed(rows: Real, tail: int, middle: bool) -> None:
    """Put each row's `tail` lowest and highest values, and its middle two, where a full sort would."""
    lower, upper = rows, rows[:, tail:]
    if middle:
        half = (rows.shape[1] - 1) // 2
        rows.partition(half, axis=1)
        lower, upper = rows[:, :half], rows[:, half + 2 :]
        rows[:, half + 1 :].partition(0, axis=1)
    lower.partition(tail - 1, axis=1)
    upper.partition(upper.shape[1] - tail, axis=1)
    rows[:, :tail].sort(axis=1)
    rows[:, -tail:].sort(axis=1)


def _quantile(ordered: Real, count: Index, probability: float) -> Real:
    """The k-th of n sorted samples has, on average, k/(n + 1) of the distribution below it."""
    last = np.maximum(count - 1, 0)
    place = np.clip(probability * (count + 1) - 1, 0, last)
    below, element = place.astype(int), np.arange(len(ordered))
    lower, upper = ordered[element, below], ordered[element, np.minimum(below + 1, last)]
    return lower + (place - below) * (upper - lower)


def _shortest(ordered: Real, count: Index, coverage: float) -> tuple[Real, Real]:
    """The narrowest window that spans the share `coverage` of the sorted samples (JCGM 101, 7.7)."""
    span = np.clip(np.rint(coverage * count).astype(int), 0, np.maximum(count - 1, 0))[:, None]
    ends = np.arange(ordered.shape[1] - span.min()) + span
    upper = np.take_along_axis(ordered, np.minimum(ends, ordered.shape[1] - 1), axis=1)
    best = np.where(ends < count[:, None], upper - ordered[:, : ends.shape[1]], np.inf).argmin(axis=1)
    element = np.arange(len(ordered))
    return ordered[element, best], upper[element, best]
