"""What a fit's residuals say: the scatter that declared noise does not explain, and the error on left-out states."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...engine import Array, Complex, Quantity, Real, Scatter, coverage_factor, current_settings, digest, fit_error
from ...rf.waves import Waves
from ..validation import Validation, output_names, summarise
from .forms import adjoint, multiply_outputs
from .operating_points import OperatingPoints

LEAST_FREEDOM = 1e-6  # of one less a state's leverage: with less, the other states cannot predict it


@dataclass(frozen=True, eq=False)
class _FitErrorSampler:
    """Takes standard draws to the coefficients' error, by two small products in place of one large one.

    Its fields are the square roots of the error's covariance between the terms, and between the outputs.
    """

    term_root: Array
    output_root: Real
    wave_count: int

    def __call__(self, draws: Real) -> Real:
        points, terms, outputs = len(self.output_root), self.term_root.shape[-1], self.output_root.shape[-1]
        by_output = draws.reshape(len(draws), points, terms, outputs) @ self.output_root
        return multiply_outputs(self.term_root, by_output, self.wave_count)


@dataclass(frozen=True, eq=False)
class Misfit:
    """A fit's residuals (point, member, output), and what is needed to judge them.

    declared_variance: the variance that the declared uncertainties give each residual.
    freedom: one less each state's leverage.
    dof: (point), the number of states to spare.
    noise_share: (point, output), the share of the unexplained variance that is noise, and not the form's misfit.
    """

    residuals: Real
    declared_variance: Real
    freedom: Real
    dof: Array
    noise_share: Real | float = 1.0

    @cached_property
    def _unexplained(self) -> Scatter:
        return Scatter.from_residuals(self.residuals, self.declared_variance, self.dof)

    @property
    def _root(self) -> Real:
        return self._unexplained.root * np.sqrt(np.atleast_2d(self.noise_share))[:, None]

    @property
    def scatter(self) -> Real:
        """(point, output): the standard deviation of one state that the declared uncertainties do not explain."""
        return np.sqrt((self._root**2).sum(axis=1))

    def coefficient_error(self, name: str, coefficients: Quantity, gain: Complex, wave_count: int) -> Quantity:
        """The error of origin "model fit" that this scatter gives the coefficients, through the solver's `gain`."""
        row_norms = np.linalg.norm(gain, axis=-1, keepdims=True) + 1e-300
        axes, singular_values, _ = np.linalg.svd(gain / row_norms, full_matrices=False)
        term_root = row_norms * (axes * singular_values[..., None, :]) @ adjoint(axes)
        scatter = self._unexplained
        points, terms, outputs = coefficients.shape
        unit_errors = np.einsum("ti,pjo->ijpto", np.eye(terms), self._root)
        unit_errors = unit_errors.reshape(terms * outputs, *coefficients.shape)
        nominal = coefficients.nominal.values.astype(np.float32)
        return fit_error(
            name,
            coefficients,
            multiply_outputs(term_root, unit_errors, wave_count),
            content=digest(scatter.content(np.zeros((points, 1, outputs))), nominal),
            dof=scatter.dof,
            size=scatter.size,
            separate_fits=True,
            sampler=_FitErrorSampler(term_root, self._root, wave_count),
        )

    def leave_one_out(self, waves: Waves, points: OperatingPoints, outputs: Real) -> Validation | None:
        """Compare each state with the fit that leaves it out, which follows from its residual and its leverage.

        A state's interval takes the unexplained scatter from the other states alone. None if no state can be spared.
        """
        testable = (self.freedom > LEAST_FREEDOM).all(axis=-1) & (points.weights > 0)
        if not testable.any():
            return None
        freedom = np.maximum(self.freedom, LEAST_FREEDOM)
        dof = np.maximum(self.dof - 1.0, 1)[:, None, None]
        excess = self.residuals**2 - self.declared_variance
        excess_of_others = excess.sum(axis=1, keepdims=True) - excess / freedom
        significant = self._unexplained.root.any(axis=1, keepdims=True)
        unexplained = np.maximum(excess_of_others, 0) / dof * significant / freedom
        variance = unexplained + self.declared_variance / freedom**2
        with np.errstate(divide="ignore", invalid="ignore"):
            effective_dof = np.where(unexplained > 0, dof * (variance / unexplained) ** 2, np.inf)
        coverage = current_settings().coverage
        half_widths = coverage_factor(coverage, effective_dof[testable]) * np.sqrt(variance[testable])
        supplies = [] if waves.i_dc is None else waves.i_dc.coords["supply"].values.tolist()
        names = output_names(len(waves.harmonics), len(waves.ports), supplies)
        states = points.members[testable]
        a, b = waves.a.nominal.values[states], waves.b.nominal.values[states]
        errors = (self.residuals / freedom)[testable]
        method = "each state, left out in turn"
        v_dc = None if waves.v_dc is None or not supplies else waves.v_dc.nominal.values[states]
        validation = summarise(names, errors, half_widths, outputs[testable], a, b, coverage, method, v_dc)
        return replace(validation, source=waves.source)
