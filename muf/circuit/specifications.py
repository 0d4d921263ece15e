"""Limits on a result, and the probability that it meets them (JCGM 106)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..engine import (
    Array,
    InputError,
    Quantity,
    Real,
    Result,
    apply,
    check_coverage,
    current_settings,
    dof_beyond_draws,
    drawn_like,
    effective_dof,
    located,
    parts_of,
    rearranged,
    rectangular,
    samples_of,
    stack,
    stored_as,
    suggestion,
    terms_of,
    variances_of,
    warn,
)
from ..rf import grids
from .result import select

ALL = "all"
_NEGLIGIBLE = 1e-6  # of a probability; above what the rounding of sensitivities leaves
_THROUGHOUT = {"drive_dbm": "drive", "freq_hz": "frequency"}


@dataclass(frozen=True)
class Limit:
    """`metric` has to be at least `min` and at most `max`, at every drive and frequency.

    at: the points where it has to hold instead, such as {"drive_dbm": [0, 5]}.
    part: of a complex metric: "re", "im", "db" or "deg". A phase is taken on the turn nearest its two limits.
    """

    metric: str
    min: float | None = None
    max: float | None = None
    at: Mapping[str, Any] = field(default_factory=dict)
    part: str = "value"


def _first_order(margin: Real, u: Real, dof: Real) -> Real:
    from scipy import special

    with np.errstate(all="ignore"):
        return np.where((u > 0) & np.isfinite(margin), special.stdtr(np.minimum(dof, 1e12), margin / u), margin >= 0)


def _binomial_interval(passed: Array, count: int, coverage: float) -> tuple[Real, Real]:
    """Clopper and Pearson's, which also holds where every sample passes."""
    from scipy import special

    tail = (1 - coverage) / 2
    low = special.betaincinv(np.maximum(passed, 1), count - passed + 1, tail)
    high = special.betaincinv(passed + 1, np.maximum(count - passed, 1), 1 - tail)
    return np.where(passed > 0, low, 0.0), np.where(passed < count, high, 1.0)


@stored_as("conformity")
@dataclass(frozen=True, eq=False, repr=False)
class Conformity(Result):
    """How a result stands against its limits, for each load, generator and swept value.

    `result["gain.min"]` is the worst value of the metric that the limit "gain" bounds from below. `bounds` and `rules`
    give each such bound as a number and in words. `riskiest` is the metric at the point that is the likeliest to
    break the bound, to first order, and `elsewhere` the most probability that only other points break it. `widened`
    is `worst` with its samples widened for degrees of freedom, if any are finite.
    """

    worst: Quantity
    bounds: tuple[float, ...]
    rules: tuple[str, ...]
    riskiest: Quantity
    elsewhere: xr.DataArray
    widened: Quantity | None = None
    units: dict[str, str] = field(default_factory=dict)

    _headline = ((ALL, "probability"),)

    def _make_groups(self) -> Iterator[Quantity]:
        yield self.worst

    def _margin(self, values: Real) -> Real:
        return (values - np.array(self.bounds)) * np.array([1 if name.endswith(".min") else -1 for name in self.names])

    def _frame(self, inner: Mapping[str, Any], columns: Mapping[str, Array]) -> pd.DataFrame:
        """A row for each point and each combination of `inner`."""
        coords = {dim: self.worst.coords[dim].values for dim in self.worst.dims[:-1]} | dict(inner)
        frame = pd.MultiIndex.from_product(list(coords.values()), names=list(coords)).to_frame(index=False)
        return frame.assign(**{name: np.ravel(values) for name, values in columns.items()})

    def probabilities(self, coverage: float | None = None) -> pd.DataFrame:
        """The probability of meeting each limit, and "all" of them at once. It allows for degrees of freedom.

        `u`, `low` and `high` are its sampling error and interval. The `failed` samples, which have no result, count as
        not conforming. `first_order` takes the point most at risk alone, and is the probability if there are no
        samples: that of every point at once, and of "all", is then only known to lie between `low` and `high`.
        """
        coverage = check_coverage(current_settings().coverage if coverage is None else coverage)
        each = _first_order(
            self._margin(self.riskiest.nominal.values), self.riskiest.u().values, self.riskiest.dof().values
        )
        surely = np.maximum(each - self.elsewhere.values, 0)
        least, most = np.maximum(1 - (1 - surely).sum(axis=-1), 0), each.min(axis=-1)

        def with_all(values: Array, joint: Any) -> Array:
            return np.concatenate([values, np.asarray(joint)[..., None]], axis=-1)

        first_order = with_all(each, np.where(most - least < _NEGLIGIBLE, most, np.nan))
        if count := self.worst.sample_count:
            lost = np.isnan(samples_of(self.worst)[:])
            passes = self._margin(samples_of(self.worst if self.widened is None else self.widened)[:]) >= 0
            passed = with_all(passes, passes.all(axis=-1)).sum(axis=0)
            failed = with_all(lost, lost.any(axis=-1)).sum(axis=0)
            probability, (low, high) = passed / count, _binomial_interval(passed, count, coverage)
            u = np.sqrt(probability * (1 - probability) / count)
        else:
            probability, low, high = first_order, with_all(surely, least), with_all(each, most)
            u, failed = np.full(low.shape, np.nan), np.zeros(low.shape, int)
        columns = {"probability": probability, "u": u, "low": low, "high": high, "failed": failed}
        return self._frame({"limit": [*self.names, ALL]}, columns | {"first_order": first_order})

    def origins(self) -> pd.DataFrame:
        """What to improve: for each limit, each origin's `u` and `share` of the variance, and the first-order
        probability of meeting the limit `without` that origin. The largest share comes first.
        """
        budget = self.riskiest.budget("origin")
        variances, mechanisms = variances_of(self.riskiest)[..., 0], self.riskiest.mechanisms
        margin, origins = self._margin(self.riskiest.nominal.values), np.array([one.origin for one in mechanisms])
        dofs, without = np.array([one.dof for one in mechanisms]), np.empty((*margin.shape, len(budget)))
        for place, origin in enumerate(budget.sources):
            rest = variances[origins != origin]
            dof = effective_dof(rest, dofs[origins != origin].tolist())
            without[..., place] = _first_order(margin, np.sqrt(rest.sum(axis=0)), dof)
        u = np.moveaxis(budget.contributions.values, 0, -1)
        with np.errstate(invalid="ignore"):
            share = u**2 / (u**2).sum(axis=-1, keepdims=True)
        frame = self._frame(
            {"limit": self.names, "origin": budget.sources}, {"u": u, "share": share, "without": without}
        )
        order = np.lexsort([-frame["u"].to_numpy(), np.arange(len(frame)) // max(len(budget), 1)])
        return frame.iloc[order].reset_index(drop=True)

    def samples(self) -> pd.DataFrame:
        """Each sample's worst values as they were drawn, whether it `failed`, and whether it `conforms`."""
        if not self.worst.sample_count:
            raise InputError("there are no Monte Carlo samples: nothing is uncertain, or samples is 0")
        values = np.moveaxis(samples_of(self.worst)[:], 0, -2)
        columns: dict[str, Any] = {name: values[..., place] for place, name in enumerate(self.names)}
        columns |= {"failed": np.isnan(values).any(axis=-1), "conforms": (self._margin(values) >= 0).all(axis=-1)}
        return self._frame({"sample": np.arange(values.shape[-2])}, columns)

    def table(self, coverage: float | None = None, details: bool = False) -> pd.DataFrame:
        """The worst values, then a row with the part "probability" for each limit and for "all"."""
        found = self.probabilities(coverage)
        names = {"limit": "quantity", "probability": "nominal", "u": "u_mc"}
        rows = found.rename(columns=names).assign(part="probability")
        frame = super().table(coverage, details)
        if found["failed"].any():
            warn(f"up to {found['failed'].max()} samples have no result, and count as not conforming")
        return pd.concat([frame, rows[[name for name in rows if name in frame]]], ignore_index=True)


def _extreme(sign: int, axes: int, values: Real) -> Real:
    return sign * (sign * values).min(axis=tuple(range(-axes, 0)))


def _at(value: Quantity, places: Array) -> Quantity:
    """`places` (...) are counted over the dimensions of `value` that follow those."""
    kept = value.nominal.isel(dict.fromkeys(value.dims[places.ndim :], 0), drop=True)

    def pick(array: xr.DataArray) -> xr.DataArray:
        flat = array.values.reshape(*places.shape, -1)
        return kept.copy(data=np.take_along_axis(flat, places[..., None], -1)[..., 0])

    return rearranged(value, pick)


def _flat(values: Array, axes: int) -> Array:
    return values.reshape(*values.shape[: values.ndim - axes], -1)


def _worst(value: Quantity, dims: list[str], sign: int) -> Quantity:
    """Each sample's own worst point, and to first order the nominal's. `dims` are the last ones."""
    picked = _at(value, _flat(sign * value.nominal.values, len(dims)).argmin(axis=-1))
    return apply(partial(_extreme, sign, len(dims)), value, mixes=dims, linear=lambda *_: [terms_of(picked)])


def _stretched(nominal: Real, dof: Real, values: Real, share: Real) -> Real:
    from scipy import special

    # The quantile is slow, so it is found once for degrees of freedom that agree to 1%.
    levels, places = np.unique(np.round(np.log(np.minimum(dof, 1e12)), 2), return_inverse=True)
    factors = np.sqrt(np.exp(levels) / special.chdtri(np.exp(levels), share[..., None]))[..., places.reshape(dof.shape)]
    return np.where(np.isfinite(nominal), nominal + (values - nominal) * factors, values)


def _widened(value: Quantity) -> Quantity:
    """Normal draws ignore that a variance was estimated, so each sample's deviations are stretched by one draw of
    what the effective degrees of freedom leave open: normal then becomes Student's t, at every point.
    """
    if not value.sample_count:
        return value
    if ((dof := dof_beyond_draws(value)[..., 0]) > 1e6).all():
        return value
    with drawn_like(value):
        share = rectangular("degrees of freedom", 0.5, 0.5, id="conformity: degrees of freedom")
    stretch = partial(_stretched, value.nominal.values, dof)
    return apply(stretch, value, share, mixes=value.dims, returns=value.dims, linear=lambda *_: [terms_of(value)])


def _only_other(own: Real, other: Real, apart: Real) -> Real:
    """The probability that one normal variable passes and another fails, by Owen's T.

    `own` and `other` are the probabilities of passing, and `apart` is 1 less their correlation.
    """
    from scipy import special

    h, k = (special.ndtri(np.clip(one, 1e-300, 1 - 1e-16)) for one in (own, other))
    h, k = (np.where(one == 0, 1e-12, one) for one in (h, k))
    root = np.sqrt(np.maximum(apart * (2 - apart), 1e-30))
    owen = special.owens_t(h, (k - h + apart * h) / (h * root)) + special.owens_t(k, (h - k + apart * k) / (k * root))
    return np.clip((own - other) / 2 + owen + (h * k < 0) / 2, 0, np.minimum(own, 1 - other))


def _risks(value: Quantity, axes: int, sign: int, bound: float) -> tuple[Quantity, Quantity]:
    """`riskiest` and `elsewhere`. A point with more margin than the worst may still be at more risk."""
    u, margin = value.u(), sign * (value.nominal.values - bound)
    each = _flat(_first_order(margin, u.values, value.dof().values), axes)
    with np.errstate(all="ignore"):  # where probabilities round to 0 or 1, the margin in standard uncertainties decides
        ranks = (
            _flat(np.nan_to_num(one, nan=-np.inf), axes)
            for one in (margin, np.where(margin == 0, np.inf, margin / u.values))
        )
        places = np.lexsort([*ranks, each], axis=-1)[..., 0]
    scaled = value / u.where(u > 0, 1)
    apart = _flat((scaled - _at(scaled, places)).transpose(*value.dims).u().values, axes) ** 2 / 2
    others = _only_other(np.take_along_axis(each, places[..., None], -1), each, np.nan_to_num(apart, nan=2))
    riskiest, total = _at(value, places), others.sum(axis=-1)
    return riskiest, Quantity(riskiest.nominal.copy(data=np.where(total < _NEGLIGIBLE, 0, total)))


def _limited(result: Result, limit: Limit) -> Quantity:
    given = [one for one in (limit.min, limit.max) if one is not None]
    numbers = all(isinstance(one, int | float | np.integer | np.floating) and np.isfinite(one) for one in given)
    if not given or not numbers or given != sorted(given):
        raise InputError(f"min is {limit.min!r} and max is {limit.max!r}; expected one or both, finite and in order")
    if limit.metric not in result:
        raise InputError(f"there is no metric '{limit.metric}'; {suggestion(limit.metric, result.names)}")
    parts = parts_of(select(result[limit.metric], dict(limit.at)))
    if limit.part not in parts:
        raise InputError(f"{limit.metric} has no part '{limit.part}'; expected one of: {', '.join(parts)}")
    if limit.part != "deg":
        return parts[limit.part]
    if len(given) < 2 or given[1] - given[0] >= 360:
        raise InputError("a phase goes round, so it needs both min and max, less than 360 degrees apart")
    return parts["deg"] - 360 * np.rint((parts["deg"].nominal - np.mean(given)) / 360)


def _in_words(dim: str, points: Array, chosen: bool) -> str:
    if not chosen:
        return f"every {_THROUGHOUT[dim]}"
    if dim == "freq_hz":
        return ", ".join(map(grids.hertz, points))
    listed = ", ".join(f"{one:g}" if isinstance(one, float) else str(one) for one in points.tolist())
    return f"{listed} dBm" if dim == "drive_dbm" else f"{dim} {listed}"


def conformity(result: Result, limits: Mapping[str, Limit]) -> Conformity:
    """Judge a simulated circuit, or any other result, against named limits.

    A limit holds at every drive and frequency, or at all the points that its `at` names. Each other coordinate, such
    as `load`, has a probability of its own.
    """
    if not limits:
        raise InputError("there are no limits; expected names, each with a muf.Limit")
    found: dict[str, tuple[Quantity, ...]] = {}
    bounds, rules, few = [], [], False
    for name, limit in limits.items():
        with located(f"limit '{name}'"):
            if not isinstance(limit, Limit):
                raise InputError(f"found {limit!r}; expected a muf.Limit")
            value = _limited(result, limit)
        dims = [str(dim) for dim in value.dims if dim in (*_THROUGHOUT, *limit.at)]
        if missing := int(np.isnan(value.nominal.values).sum()):
            warn(f"limit '{name}': {limit.metric} has no value at {missing} point(s), which do not conform")
        value = value.transpose(..., *dims)
        wide = _widened(value)
        few |= wide is not value
        where = [_in_words(dim, value.coords[dim].values, dim in limit.at) for dim in dims]
        metric = limit.metric + f" ({limit.part})" * (limit.part != "value")
        for side, sign, symbol, bound in (("min", 1, "≥", limit.min), ("max", -1, "≤", limit.max)):
            if bound is not None:
                worst = _worst(value, dims, sign)
                widened = worst if wide is value else _worst(wide, dims, sign)
                found[f"{name}.{side}"] = worst, widened, *_risks(value, len(dims), sign, bound)
                bounds.append(float(bound))
                rules.append(f"{metric} {symbol} {bound:g}" + f" at {' and '.join(where)}" * bool(where))
    worst, widened, riskiest, elsewhere = (
        stack(list(column), "quantity", list(found)) for column in zip(*found.values(), strict=True)
    )
    units = getattr(result, "units", {})
    return Conformity(worst, tuple(bounds), tuple(rules), riskiest, elsewhere.nominal, widened if few else None, units)
