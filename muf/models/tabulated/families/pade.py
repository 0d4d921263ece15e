"""The Padé model: each output is a ratio of two polynomials in the inputs and their conjugates.

The denominator starts with 1. A nearly linear device fits with any denominator, so a penalty holds it near 1: for
each output, the one that predicts left-out states best and puts no pole among the loads.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....engine import Array, Complex, Index, InputError, Quantity, Real, solve, stored_as, whitener
from ....rf.waves import Waves
from .. import regression
from ..forms import Polynomial, as_channels, as_outputs, monomials, named_terms
from ..load_model import LoadModel, fitted_fields
from ..measurements import Measurements
from ..operating_points import Labels

_PENALTIES = (1e3, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7)  # the relative misfit that a denominator of 1 +- 1 has to save
_LEAST_DENOMINATOR = 0.3
_NOISE_MARGIN = 3.0  # the penalty over the relative residual; with less, the denominator would follow the noise
_STEPS = 12


@stored_as("ratio form")
@dataclass(frozen=True, eq=False)
class Ratio(Polynomial):
    """The numerator's terms, and then the denominator's but for its first."""

    linear = False

    def powers(self) -> tuple[Array, Array]:
        waves, currents = super().powers()
        return np.r_[waves, currents[1:]], np.r_[currents, currents[1:]]

    def value(self, columns: Real, coefficients: Real, waves: int) -> Real:
        count = columns.shape[-1]
        above, below = columns @ coefficients[..., :count, :], columns[..., 1:] @ coefficients[..., count:, :]
        return as_outputs(as_channels(above, waves) / (1 + as_channels(below, waves)), waves)

    def derivatives(self, columns: Real, coefficients: Real, waves: int, channel: int) -> Array:
        return _linearised(columns, as_channels(coefficients, waves)[..., channel, None])[1]

    def scaling(self, degrees: Index) -> tuple[Index, Index]:
        return np.r_[1 - degrees, -degrees[1:]], -np.r_[degrees, degrees[1:]]

    def groups(self, model: LoadModel) -> Iterator[Quantity]:
        count = len(self.by_column)
        for letter, first, terms in (("N", 0, slice(count)), ("D", 1, slice(count, None))):
            own = self.by_column[first:]
            patterns = [f"{letter}{{}}_{self.label(term)}" for term in own]
            currents = [f"{letter}I{{}}_{self.label(term)}" * (term in self.terms) for term in own]
            matrix = self.to_complex[first:, first:]
            yield from named_terms(model, model.coefficients.isel(term=terms), matrix, patterns, currents)


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def _linearised(columns: Real, coefficients: Complex) -> tuple[Complex, Complex]:
    """The values (..., channel, member, 1) and their Jacobian, for coefficients (..., channel, term, 1)."""
    count = columns.shape[-1]
    scaled = columns * (1 / (1 + columns[..., 1:] @ coefficients[..., count:, :]))
    values = scaled @ coefficients[..., :count, :]
    return values, np.concatenate([scaled, -values * scaled[..., 1:]], axis=-1)


def _penalty(columns: Real, observed: Complex, strength: Real) -> Real:
    """(..., channel, term, term), whose quadratic form is strength^2 mean|y|^2 times the sum of |D - 1|^2."""
    count, rest = columns.shape[-1], columns[..., 1:]
    size = (np.abs(observed) ** 2).sum(axis=-2, keepdims=True) / columns[..., :1].sum(axis=-2, keepdims=True)
    block = np.where(size > 0, size, 1) * strength[..., None, None] ** 2 * (_adjoint(rest) @ rest)
    found = np.zeros((*block.shape[:-2], 2 * count - 1, 2 * count - 1))
    found[..., count:, count:] = block
    return found


def _step(matrix: Array, right: Array) -> Array:
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))[..., None]
    return solve(matrix / (scale * scale.swapaxes(-1, -2)), right / scale) / scale


@dataclass(frozen=True, eq=False)
class _Fit:
    """The nominal fit, in whitened columns. Perturbed fits make their residuals orthogonal to its Jacobian."""

    whitening: Real
    strength: Real
    start: Complex
    jacobian: Complex
    waves: int

    @property
    def back(self) -> Real:
        """(point, 1, term, term), from the whitened terms to the form's."""
        count = self.whitening.shape[-1]
        found = np.zeros((len(self.whitening), 1, 2 * count - 1, 2 * count - 1))
        found[:, 0, :count, :count], found[:, 0, count:, count:] = self.whitening, self.whitening[:, 1:, 1:]
        return found

    def __call__(self, columns: Real, outputs: Real) -> Real:
        columns, observed = (columns @ self.whitening)[..., None, :, :], _observed(outputs, self.waves)
        penalty, rows, found = _penalty(columns, observed, self.strength), _adjoint(self.jacobian), self.start
        limit = 1e-5 * np.linalg.norm(observed, axis=-2, keepdims=True)  # the step after would be its square
        active: Array = np.ones((), bool)
        for _ in range(_STEPS):
            values, jacobian = _linearised(columns, found)
            step = _step(rows @ jacobian + penalty, rows @ (observed - values) - penalty @ found)
            found = found + np.where(active, step, 0)
            active = active & (np.linalg.norm(step[..., : columns.shape[-1], :], axis=-2, keepdims=True) > limit)
            if not active.any():
                break
        return as_outputs((self.back @ np.where(active, np.nan, found))[..., 0].swapaxes(-1, -2), self.waves)


def _observed(outputs: Real, waves: int) -> Complex:
    return as_channels(outputs, waves).swapaxes(-1, -2)[..., None]


def _whitening(columns: Real) -> Real:
    """It keeps the first column as it is, and the others zero where the inputs are."""
    found = np.zeros((len(columns), columns.shape[-1], columns.shape[-1]))
    found[:, 0, 0], found[:, 1:, 1:] = 1, whitener(columns[..., 1:])
    return found


def _descend(columns: Real, observed: Complex, strength: Real, found: Complex) -> tuple[Complex, Complex, Complex]:
    """Gauss-Newton steps, halved where they do harm. Returns the coefficients, residuals and Jacobian."""
    penalty = _penalty(columns, observed, strength)

    def cost(trial: Complex) -> Real:
        residuals = observed - _linearised(columns, trial)[0]
        return (_adjoint(residuals) @ residuals + _adjoint(trial) @ penalty @ trial).real

    for _ in range(_STEPS):
        values, jacobian = _linearised(columns, found)
        rows, before = _adjoint(jacobian), cost(found)
        step = _step(rows @ jacobian + penalty, rows @ (observed - values) - penalty @ found)
        for shrink in (0.3, 0.1, 0):
            step = np.where((after := cost(found + step)) <= before, step, shrink * np.nan_to_num(step))
            if (after <= before * (1 + 1e-9)).all():
                break
        found = found + step
        if not (np.abs(after - before) > 1e-6 * before).any():
            break
    values, jacobian = _linearised(columns, found)
    return found, observed - values, jacobian


def _choose(data: Measurements, form: Ratio, columns: Real, outputs: Real) -> _Fit:
    whitening, observed = _whitening(columns), _observed(outputs, data.count)
    centre = data.a.mean(axis=1, keepdims=True)
    watched = np.concatenate([centre + 1.15 * (data.a - centre), data.a, data.probes], axis=1)
    between = (form.columns(watched, data.frames) @ whitening)[:, None, :, 1:]
    columns, count = (columns @ whitening)[:, None], columns.shape[-1]
    size = np.maximum(np.linalg.norm(observed, axis=(-2, -1)), 1e-300)
    found = np.zeros((*observed.shape[:2], 2 * count - 1, 1), complex)
    least, noise, best = np.full(size.shape, np.inf), np.zeros(size.shape), None
    for penalty in _PENALTIES:
        strength = np.maximum(penalty, _NOISE_MARGIN * noise)
        found, residuals, jacobian = _descend(columns, observed, strength, found)
        gain = _step(_adjoint(jacobian) @ jacobian + _penalty(columns, observed, strength), _adjoint(jacobian))
        free = np.maximum(1 - np.einsum("pcmt,pctm->pcm", jacobian, gain).real, 1e-6)
        error = np.linalg.norm(residuals[..., 0] / free, axis=-1) / size
        better = (error < 0.95 * least) & (
            (1 + between @ found[..., count:, :]).real.min((-2, -1)) > _LEAST_DENOMINATOR
        )
        if best is None:
            best = _Fit(whitening, strength, found, jacobian, data.count)
        best.strength[better], best.start[better], best.jacobian[better] = (
            strength[better],
            found[better],
            jacobian[better],
        )
        least, found = np.where(better, error, least), best.start.copy()
        noise = np.where(better, np.linalg.norm(residuals, axis=(-2, -1)) / size, noise)
    assert best is not None
    return best


def _solver(data: Measurements, form: Ratio, chosen: list[_Fit], columns: Real, outputs: Real) -> regression.Solver:
    """The penalties are chosen on the first two passes; by then little of the drive's drift is left."""
    observed = _observed(outputs, data.count)
    if len(chosen) < 2:
        chosen.append(_choose(data, form, columns, outputs))
    fit = chosen[-1]
    whitened = (columns @ fit.whitening)[:, None]
    start, _, jacobian = _descend(whitened, observed, fit.strength, fit.start)
    fit = replace(fit, start=start, jacobian=jacobian)
    gain = _step(_adjoint(jacobian) @ jacobian + _penalty(whitened, observed, fit.strength), _adjoint(jacobian))
    return regression.Solver(fit, fit.back @ gain, jacobian @ np.linalg.inv(fit.back))


def fit_pade(
    waves: Waves,
    *,
    order: int = 2,
    inputs: Sequence[str] = ("A21",),
    group_by: Labels = None,
    bias_by: Labels = None,
    name: str = "pade",
) -> LoadModel:
    """Fit a Padé model to corrected load-pull waves.

    order: the degree of the numerator and of the denominator.
    inputs: the waves that were swept.
    """
    if not (isinstance(order, int | np.integer) and 1 <= order <= 4):
        raise InputError(f"order is {order!r}; expected a whole number from 1 to 4")
    data = Measurements.of(waves, group_by, bias_by, 6)
    names, family = data.inputs(inputs), f"a Padé model of order {order}"
    data.check_moves(names, family)
    form = Ratio(names, monomials(len(names), int(order)), data.following(names))
    remedy = (
        f"Measure {order // 2 + 1} or more rings of {' and '.join(names)}, with {2 * order + 2} or more phases each"
    )
    data.check_determined(form, family, f"its terms cannot be told apart. {remedy}")
    if data.points.counts.min() < 2 * len(form.by_column):
        reason = f"that is too few. Measure {2 * len(form.by_column)} loads or more"
        raise data.refusal(family, int(data.points.counts.argmin()), reason)
    with np.errstate(all="ignore"):  # a trial step may land on a pole
        nominal = regression.fit_nominal(data, form, partial(_solver, data, form, []))
    if not (finite := np.isfinite(nominal.coefficients).all(axis=(1, 2))).all():
        raise data.refusal(
            family, int(finite.argmin()), "the fit does not settle. Measure more loads, or lower `order`"
        )
    return LoadModel(**fitted_fields(name, "Padé model", nominal))
