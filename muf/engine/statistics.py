"""Statistics of real samples, degrees of freedom and coverage factors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import execution
from .arrays import Array, Index, Real
from .settings import current


@dataclass(frozen=True, eq=False)
class Summary:
    """Monte Carlo statistics of each element, over its samples that did not fail."""

    mean: Real
    u: Real
    low: Real
    median: Real
    high: Real
    failed: Index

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


def summarise(samples: Real, nominal: Real, coverage: float | None, shortest: bool = False) -> Summary:
    """`samples` is (sample, *shape). With no `coverage`, nothing is sorted and the quantiles are NaN."""
    columns, centre = samples.reshape(len(samples), -1), nominal.ravel()
    width = execution.chunk_length(len(samples))
    found = np.empty((6, centre.size))

    def block(_: None, start: int) -> None:
        span = slice(start, start + width)
        with np.errstate(all="ignore"):
            found[:, span] = _summarise_rows(np.array(columns[:, span].T, order="C"), centre[span], coverage, shortest)

    local = "sync" if current().scheduler == "sync" else "threads"  # the samples are here, and so is the work
    execution.run(block, None, range(0, centre.size, width), lambda _: None, local, samples.size)
    mean, u, low, median, high, failed = found.reshape(6, *nominal.shape)
    return Summary(mean, u, low, median, high, failed.astype(np.int64))


def _summarise_rows(rows: Real, nominal: Real, coverage: float | None, shortest: bool) -> list[Array]:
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
    if np.isfinite(sums).all():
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
        rows.sort(axis=1)
        median = _quantile(rows, count, 0.5)
        if shortest:
            low, high = _shortest(rows, count, coverage)
        else:
            low, high = _quantile(rows, count, (1 - coverage) / 2), _quantile(rows, count, (1 + coverage) / 2)
    return [centre + mean, u, centre + low, centre + median, centre + high, total - count]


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
