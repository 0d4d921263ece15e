"""Linear least squares for batches, and the uncertainty that a fit's own residuals show."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .arrays import Array, Real, digest, solve
from .errors import InputError
from .first_order.terms import Term
from .inputs import from_term, matrix_root, typical
from .layout import Layout
from .mechanism import Mechanism
from .propagation import apply
from .quantity import Quantity, as_quantity

FIT_ORIGIN = "model fit"


def whitener(design: Real) -> Real:
    """W, (..., term, term), for which design @ W has orthonormal columns. From the SVD of the scaled columns."""
    scale = np.linalg.norm(design, axis=-2)
    scale = np.where(scale > 0, scale, 1)
    _, values, right = np.linalg.svd(design / scale[..., None, :], full_matrices=False)
    if values.shape[-1] < design.shape[-1] or (values[..., -1] <= 1e-11 * values[..., 0]).any():
        raise InputError(f"the data cannot tell the fit's {design.shape[-1]} terms apart")
    return (right.swapaxes(-1, -2) / values[..., None, :]) @ right / scale[..., :, None]


def solve_whitened(design: Real, observed: Real, whitening: Real) -> Real:
    """Coefficients (..., term, output), for a design (..., reading, term) near the one that `whitening` came from.

    The whitened columns are nearly orthonormal, so their normal equations lose no digits.
    """
    columns = design @ whitening
    rows = columns.swapaxes(-1, -2)
    return whitening @ solve(rows @ columns, rows @ observed)


def residual_error(name: str, like: xr.DataArray, whitening: Real, residuals: Quantity, dof: Array) -> Quantity:
    """The error of fitted coefficients that the residuals show and the declared uncertainties do not explain.

    Separate fits lie along the first axis: `like` is (fit, term, output), `residuals` (fit, reading, output) and `dof`
    (fit). The result has the value zero, and keeps the residuals' correlation between outputs.
    """
    from scipy import special

    values = residuals.nominal.values
    found, declared = (values**2).sum(axis=1), (residuals.u().values ** 2).sum(axis=1)
    spare = np.maximum(dof, 1)[:, None]
    # Declared noise alone scatters above its mean half of the time: count an excess only where it is significant,
    # in that fit or in all of them together.
    with np.errstate(invalid="ignore", divide="ignore"):
        chi_square = np.nan_to_num(spare * found / declared, posinf=1e300)
        alone = special.chdtrc(spare, chi_square) < 0.05 / len(found)
        together = special.chdtrc(spare.sum(), chi_square.sum(axis=0)) < 0.05
        excess = np.where((alone | together) & (found > declared) & (dof[:, None] > 0), 1 - declared / found, 0)
    unexplained = values * np.sqrt(excess / spare)[:, None, :]
    root = matrix_root(unexplained.swapaxes(1, 2) @ unexplained)
    fits, count, outputs = like.shape
    vectors = np.einsum("fti,fjo->ijfto", whitening, root).reshape(count * outputs, *like.shape)
    # Single precision, so that the same fit on another machine is the same mechanism. The scatter is part of it, since
    # two sets of readings can agree in their coefficients to that precision.
    content = digest(*(array.astype(np.float32) for array in (like.values, declared, unexplained)))
    mechanism = Mechanism(
        id=f"fit:{content}",
        name=name,
        origin=FIT_ORIGIN,
        distribution="normal",
        count=fits * len(vectors),
        dof=float(dof[dof > 0].min()) if (dof > 0).any() else np.inf,
        size=typical((unexplained**2).sum(axis=1)),
        definition=content,
        evaluation="A",
    )
    variables = np.arange(mechanism.count).reshape(fits, -1).T[:, :, None, None]
    return from_term(xr.zeros_like(like), Term(mechanism, variables, vectors), ensemble=residuals._ensemble)


@dataclass(frozen=True, eq=False)
class _Fitted:
    coefficients: Any
    residuals: Any


def _fit(design: Real, observed: Real, whitening: Real) -> _Fitted:
    coefficients = solve_whitened(design, observed[..., None], whitening)
    return _Fitted(coefficients, observed[..., None] - design @ coefficients)


def least_squares(name: str, design: Any, observed: Any) -> Quantity:
    """Fit `observed` (reading) to the columns of `design` (reading, term); both are real, and may be uncertain.

    The coefficients carry the inputs' uncertainty and, under the origin "model fit", whatever scatter that leaves
    unexplained.
    """
    design, observed = as_quantity(design), as_quantity(observed)
    if design.ndim != 2 or observed.shape != design.shape[:1] or design.is_complex or observed.is_complex:
        raise InputError(
            f"fit '{name}': found shapes {design.shape} and {observed.shape}; "
            "expected real arrays of (reading, term) and (reading)"
        )
    if not (np.isfinite(design.nominal.values).all() and np.isfinite(observed.nominal.values).all()):
        raise InputError(f"fit '{name}': some values are not finite; leave those readings out")
    if design.dims[0] == observed.dims[0]:
        Layout.of([design.nominal, observed.nominal], ())  # refuses readings whose coordinates differ
    design = design._rearranged(lambda array: xr.DataArray(array.values, dims=("reading", "term")))
    observed = observed._rearranged(lambda array: xr.DataArray(array.values, dims="reading"))
    whitening = whitener(design.nominal.values)
    returns = [("term", "output"), ("reading", "output")]
    fitted = apply(_fit, design, observed, whitening, mixes=["reading", "term"], returns=returns)
    coefficients, residuals = fitted.coefficients.expand_dims("fit"), fitted.residuals.expand_dims("fit")
    dof = np.array([design.shape[0] - design.shape[1]])
    return (coefficients + residual_error(name, coefficients.nominal, whitening[None], residuals, dof))[0, :, 0]
