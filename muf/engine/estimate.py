"""The statistics of a quantity: standard uncertainty, degrees of freedom and coverage intervals."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from .arrays import Array, Index, as_pairs
from .configuration import check_coverage, current_settings
from .core import Core
from .errors import InputError, suggestion, warn
from .first_order import terms
from .monte_carlo import statistics

METHODS = ("linear", "monte-carlo")
_ALIASES = {"first-order": "linear", "mc": "monte-carlo"}


def method_named(method: str) -> str:
    method = _ALIASES.get(method, method)
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'; {suggestion(str(method), METHODS)}")
    return method


class Estimate(Core):
    """The layer of `Quantity` that gives statistics, to first order and from the samples."""

    __slots__ = ()

    def _by_part(self, pairs: Array, lead: tuple[str, ...] = ()) -> xr.DataArray:
        self._check_free(*lead, *["part"] * self.is_complex)
        if not self.is_complex:
            return xr.DataArray(pairs[..., 0], dims=(*lead, *self.dims), coords=self._nominal.coords)
        found = xr.DataArray(pairs, dims=(*lead, *self.dims, "part"), coords=self._nominal.coords)
        return found.assign_coords(part=["re", "im"])

    def _variances(self) -> Array:
        """(mechanism, *shape, part)"""
        each = [term.variance() for term in self._terms.values()]
        return as_pairs(np.array(each, self._nominal.dtype).reshape(len(each), *self.shape))

    def _drawn_dof(self, variances: Array) -> Array:
        """The degrees of freedom that the draws left out, for which a Monte Carlo interval is widened."""
        student = self._ensemble is not None and self._ensemble.student
        dofs = [np.inf if student and one.distribution == "normal" else one.dof for one in self.mechanisms]
        return statistics.effective_dof(variances, dofs)

    def _summarised(self, parts: Sequence[str], coverage: float | None, shortest: bool = False) -> statistics.Summary:
        samples, median = self._stored(), any(np.isfinite(one.dof) for one in self.mechanisms)
        return statistics.summarise(samples, len(samples), self._nominal.values, parts, coverage, shortest, median)

    def _summary(self, coverage: float | None = None, shortest: bool = False) -> statistics.Summary:
        found = self._summarised(("re", "im") if self.is_complex else ("value",), coverage, shortest)
        return found if coverage is None else found.widened(coverage, self._drawn_dof(self._variances()))

    def _reported(self, summary: statistics.Summary) -> statistics.Summary:
        if summary.failed.any():
            warn(f"up to {summary.failed.max()} of {self.sample_count} samples are not finite, and are left out")
        return summary

    def u(self, method: str = "linear") -> xr.DataArray:
        """The standard uncertainty."""
        if method_named(method) == "linear":
            return self._by_part(np.sqrt(as_pairs(terms.variance(self._terms, self._nominal.values))))
        return self._by_part(self._reported(self._summary()).u)

    def mc_mean(self) -> xr.DataArray:
        """The mean of the Monte Carlo samples."""
        return self._by_part(self._reported(self._summary()).mean)

    def failures(self) -> xr.DataArray:
        """How many Monte Carlo samples of each element are not finite, as when a solver did not converge."""
        samples, nominal = self._stored(), self._nominal.values.reshape(-1, 1)
        counts = np.zeros(len(nominal), np.int64)

        def count(chosen: Index, rows: Array) -> None:
            counts[chosen] = (~np.isfinite(rows) & (rows != nominal[chosen])).sum(axis=1)

        statistics.by_blocks(samples, len(samples), count)
        return self._nominal.copy(data=counts.reshape(self.shape))

    def dof(self) -> xr.DataArray:
        """Effective degrees of freedom, by the Welch-Satterthwaite formula (JCGM 100, G.4)."""
        return self._by_part(statistics.effective_dof(self._variances(), [one.dof for one in self.mechanisms]))

    def interval(
        self, coverage: float | None = None, method: str = "linear", shortest: bool = False
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """The ends of a coverage interval that allows for degrees of freedom: equal-tailed, or else the shortest."""
        coverage = check_coverage(current_settings().coverage if coverage is None else coverage)
        if method_named(method) == "monte-carlo":
            summary = self._reported(self._summary(coverage, shortest))
            if self.sample_count and (self.sample_count + 1) * (1 - coverage) < 2 - 1e-9:
                warn(f"{self.sample_count} samples cannot reach the ends of a {100 * coverage:g}% interval")
            return self._by_part(summary.low), self._by_part(summary.high)
        variances = self._variances()
        dof = statistics.effective_dof(variances, [one.dof for one in self.mechanisms])
        half = statistics.coverage_factor(coverage, dof) * np.sqrt(variances.sum(axis=0))
        centre = as_pairs(self._nominal.values)
        with np.errstate(invalid="ignore"):
            return self._by_part(centre - half), self._by_part(centre + half)

    def __format__(self, spec: str) -> str:
        """A scalar as `13.0040(30)`, or in any format of the `uncertainties` package."""
        if self.ndim:
            return repr(self)
        from uncertainties import ufloat

        pairs = zip(as_pairs(self._nominal.values), self.u().values.ravel(), strict=True)
        plain = spec if re.fullmatch(r"[^uSLP%]*[efgEFG]", spec) else ".10g"
        parts = [format(value, plain) if u == 0 else format(ufloat(value, u), spec or ".2uS") for value, u in pairs]
        return parts[0] if len(parts) == 1 else f"{parts[0]} + {parts[1]}j".replace("+ -", "- ")

    def __repr__(self) -> str:
        what = ", ".join(f"{dim}: {size}" for dim, size in self.sizes.items()) if self.ndim else format(self)
        return f"<Quantity {what}; {len(self._terms)} mechanisms, {self.sample_count} samples>"


def variances_of(value: Estimate) -> Array:
    """(mechanism, *shape, part): the first-order variance that each of `value.mechanisms` gives."""
    return value._variances()


def covariances_of(value: Estimate) -> Array:
    """(mechanism, *shape, part, part): the same, with the covariance of each element's real and imaginary part."""
    parts = as_pairs(value._nominal.values).shape[-1]
    matrices = [np.einsum("r...i,r...j->...ij", *[as_pairs(term.vectors)] * 2) for term in value._terms.values()]
    return np.array(matrices, float).reshape(len(matrices), *value.shape, parts, parts)


def dof_beyond_draws(value: Estimate) -> Array:
    """(*shape, part): the degrees of freedom that the draws left out, for which a Monte Carlo interval is widened."""
    return value._drawn_dof(value._variances())
