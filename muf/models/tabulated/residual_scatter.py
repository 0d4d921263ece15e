"""What a fit's residuals say: the scatter that declared noise does not explain, and the error on left-out states."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...engine import (
    Array,
    Complex,
    Quantity,
    Real,
    Scatter,
    coverage_factor,
    current_settings,
    digest,
    fit_error,
)
from ...rf.waves import Waves
from ..validation import Validation, output_names, summarise
from .forms import as_channels, as_outputs
from .operating_points import OperatingPoints

LEAST_FREEDOM = 1e-6  # a state with less cannot be predicted without itself


def through(matrix: Array, values: Real, waves: int) -> Real:
    """Multiply real outputs (..., point, column, output) by matrices (point, channel or 1, row, column)."""
    if matrix.shape[1] == 1 and not np.iscomplexobj(matrix):
        return matrix[:, 0] @ values
    channels = as_channels(values, waves).swapaxes(-1, -2)[..., None]
    return as_outputs((matrix @ channels)[..., 0].swapaxes(-1, -2), waves)


@dataclass(frozen=True, eq=False)
class _Draws:
    """The fit's error from its variables, as two small products in place of one large one."""

    spread: Array
    root: Real
    waves: int

    def __call__(self, draws: Real) -> Real:
        normal = draws.reshape(len(draws), len(self.root), self.spread.shape[-1], self.root.shape[-1])
        return through(self.spread, normal @ self.root, self.waves)


@dataclass(frozen=True, eq=False)
class Misfit:
    """Arrays of (point, member, output), or that broadcast to it.

    declared: the variance that the declared uncertainties give each residual.
    free: one less each state's leverage.
    dof: (point), the states to spare.
    """

    residuals: Real
    declared: Real
    free: Real
    dof: Array

    @cached_property
    def _unexplained(self) -> Scatter:
        return Scatter.from_residuals(self.residuals, self.declared, self.dof)

    @property
    def scatter(self) -> Real:
        """(point, output): the standard deviation of one state that the declared uncertainties do not explain."""
        return np.sqrt((self._unexplained.root**2).sum(axis=1))

    def error(self, name: str, like: Quantity, gain: Complex, waves: int) -> Quantity:
        """The error of origin "model fit" in coefficients that are `gain` (point, channel, term, member) @ states."""
        left, values, _ = np.linalg.svd(gain / (scale := np.linalg.norm(gain, axis=-1, keepdims=True) + 1e-300), False)
        spread = scale * (left * values[..., None, :]) @ left.conj().swapaxes(-1, -2)
        scatter = self._unexplained
        points, terms, outputs = like.shape
        unit = np.einsum("ti,pjo->ijpto", np.eye(terms), scatter.root).reshape(terms * outputs, *like.shape)
        return fit_error(
            name,
            like,
            through(spread, unit, waves),
            content=digest(scatter.content(np.zeros((points, 1, outputs))), like.nominal.values.astype(np.float32)),
            dof=scatter.dof,
            size=scatter.size,
            separate_fits=True,
            sampler=_Draws(spread, scatter.root, waves),
        )

    def left_out(self, waves: Waves, points: OperatingPoints, outputs: Real) -> Validation | None:
        """Each state against the fit that leaves it out, which follows from its residual and its leverage."""
        testable = (self.free > LEAST_FREEDOM).all(axis=-1) & (points.weights > 0)
        if not testable.any():
            return None
        free, dof = np.maximum(self.free, LEAST_FREEDOM), np.maximum(self.dof - 1.0, 1)[:, None, None]
        excess = (self.residuals**2 - self.declared) / free
        others = (self.residuals**2 - self.declared).sum(axis=1, keepdims=True) - excess
        unexplained = np.maximum(others, 0) / dof * (self.scatter > 0)[:, None] / free
        variance = unexplained + self.declared / free**2
        with np.errstate(divide="ignore", invalid="ignore"):
            effective = np.where(unexplained > 0, dof * (variance / unexplained) ** 2, np.inf)
        coverage = current_settings().coverage
        half = coverage_factor(coverage, effective[testable]) * np.sqrt(variance[testable])
        supplies = [] if waves.i_dc is None else waves.i_dc.coords["supply"].values.tolist()
        names = output_names(len(waves.harmonics), len(waves.ports), supplies)
        a, b = (one.nominal.values[points.members[testable]] for one in (waves.a, waves.b))
        errors = (self.residuals / free)[testable]
        found = summarise(names, errors, half, outputs[testable], a, b, coverage, "each state, left out in turn")
        return replace(found, source=waves.source)
