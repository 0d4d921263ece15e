"""Uncertain inputs: from a distribution, from a covariance and from repeats.

Shared by all: `name` is what budgets show, `origin` the heading that they group by (the name, by default), and `id`
the identity that carries correlation (the name, by default: two inputs of one name are one source of error).
`dims` and `coords` label a plain array, as they do in `xarray.DataArray`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .arrays import Array, Index, Real, as_pairs, digest, from_pairs, inexact, real_size
from .errors import InputError, located, suggestion
from .first_order.terms import Term, without_zero_rows
from .lifting.layout import unnamed
from .mechanism import DISTRIBUTIONS, HALF_WIDTHS, Mechanism
from .monte_carlo.sampling import Ensemble, Node
from .quantity import Quantity

_LARGEST_UNCERTAINTY = 1e150  # a variance must stay finite


@dataclass(frozen=True, eq=False)
class _Scaled:
    """Samples of an input whose every element is its nominal value plus a multiple of one draw (two, if complex)."""

    nominal: Array
    size: Array
    shape: tuple[int, ...]

    def __call__(self, draws: Real) -> Array:
        samples = self.size * from_pairs(draws.reshape(len(draws), *self.shape))
        samples += self.nominal
        return samples


@dataclass(frozen=True, eq=False)
class _Combined:
    """Samples of an input, from its term."""

    nominal: Array
    variables: Index
    vectors: Array

    def __call__(self, draws: Real) -> Array:
        if self.variables.size == len(self.variables):
            return self.nominal + from_pairs(np.tensordot(draws[:, self.variables.ravel()], as_pairs(self.vectors), 1))
        return self.nominal + np.einsum("sr...,r...->s...", draws[:, self.variables], self.vectors)


def from_term(nominal: xr.DataArray, term: Term, sampler: Callable[[Real], Array] | None = None) -> Quantity:
    """An input that is exactly linear in one mechanism."""
    ensemble, mechanism = Ensemble.from_settings(), term.mechanism
    values = inexact(nominal.values).copy()
    sampler = sampler or _Combined(values, term.variables, term.vectors)
    node = Node(sampler, [Node(mechanism, reals=mechanism.count)], real_size(values)) if ensemble.count else None
    return Quantity(nominal, {mechanism.id: without_zero_rows(term)}, node, ensemble)


def _labelled(value: Any, what: str = "value") -> xr.DataArray:
    if isinstance(value, Quantity):
        raise InputError(f"the {what} is already uncertain; to add an error to it, add an input of value 0")
    try:
        return (
            value.copy(data=inexact(value.values)) if isinstance(value, xr.DataArray) else xr.DataArray(inexact(value))
        )
    except (TypeError, ValueError):
        raise InputError(f"the {what} is {value!r}; expected a number or an array of numbers") from None


def _with_labels(value: xr.DataArray, dims: Any, coords: Any) -> xr.DataArray:
    """`value` under these labels. A scalar is repeated along the coordinates."""
    if dims is None and coords is None:
        return value
    if not all(map(unnamed, value.dims)):
        raise InputError(f"the value already has the dimensions {value.dims}; leave out `dims` and `coords`")
    try:
        if dims is None and isinstance(coords, Mapping):
            dims = [name for name, one in coords.items() if not isinstance(one, tuple) and np.ndim(one)]
        return xr.DataArray(value.values if value.ndim else value.item(), coords, dims)
    except (TypeError, ValueError) as error:
        raise InputError(f"`dims` and `coords` do not fit the value of shape {value.shape}: {error}") from None


def _check_names(name: Any, *optional: Any) -> None:
    for text in (name, *(one for one in optional if one is not None)):
        if not isinstance(text, str):
            raise InputError(f"found {text!r} for a name, origin or id; expected text. The name comes first")


def _check_dof(dof: float) -> float:
    if not dof > 0:
        raise InputError(f"dof is {dof}; expected a positive number")
    return float(dof)


def _shown(nominal: xr.DataArray) -> str:
    return "" if nominal.ndim else f"{nominal.item():.10g}"


def rms_uncertainty(variances: Array) -> float:
    finite = variances[np.isfinite(variances)]
    return math.sqrt(finite.mean()) if finite.size else math.nan


def from_distribution(
    name: str,
    value: Any,
    u: Any,
    distribution: str,
    *,
    dof: float = math.inf,
    origin: str | None = None,
    id: str | None = None,
    common: bool | str | Sequence[str] = False,
    dims: Any = None,
    coords: Any = None,
) -> Quantity:
    """An input of any distribution, from its standard uncertainty."""
    with located(f"input '{name}'"):
        _check_names(name, origin, id)
        if distribution not in DISTRIBUTIONS:
            raise InputError(f"unknown distribution '{distribution}'; {suggestion(distribution, DISTRIBUTIONS)}")
        nominal, size = _with_labels(_labelled(value), dims, coords), _labelled(u, "uncertainty")
        if size.dtype.kind == "c" or not (np.isfinite(size.values) & (size.values >= 0)).all():
            raise InputError(f"the uncertainty is {u}; expected finite real numbers, none negative")
        if (size.values > _LARGEST_UNCERTAINTY).any():
            raise InputError(f"the uncertainty is {u}; expected at most {_LARGEST_UNCERTAINTY:g}")
        try:
            if not nominal.ndim:
                nominal = nominal + xr.zeros_like(size)
            if isinstance(u, xr.DataArray):
                size = xr.align(size, nominal, join="exact")[0].broadcast_like(nominal).transpose(*nominal.dims)
            sizes = np.broadcast_to(size.values, nominal.shape).copy()
        except ValueError:
            raise InputError(f"the uncertainty (shape {size.shape}) does not fit the value ({nominal.shape})") from None
        shared = nominal.dims if common is True else [common] if isinstance(common, str) else common or ()
        for dim in shared:
            if dim not in nominal.dims:
                raise InputError(f"no dimension '{dim}'; {suggestion(str(dim), map(str, nominal.dims))}")
        dof = _check_dof(dof)

    units = np.array([1, 1j]) if nominal.dtype.kind == "c" else np.ones(1)
    shape = (*(1 if dim in shared else length for dim, length in nominal.sizes.items()), len(units))
    variables = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), -1, 0)
    mechanism = Mechanism(
        id=id or name,
        name=name,
        origin=origin or name,
        distribution=distribution,
        count=variables.size,
        dof=dof,
        size=rms_uncertainty(sizes**2),
        definition=digest(distribution, _rounded(nominal.values), _rounded(sizes), dof, shape),
        value=_shown(nominal),
    )
    term = Term(mechanism, variables, np.multiply.outer(units, sizes))
    return from_term(nominal, term, _Scaled(nominal.values.copy(), sizes.astype(nominal.dtype), shape))


def _rounded(values: Array) -> Real:
    """To 36 bits, so that 0.2 mm and 200 um are one definition whatever their last digit."""
    mantissa, exponent = np.frexp(as_pairs(values))
    return np.ldexp(np.rint(mantissa * 2**36), exponent - 36)


def normal(name: str, value: Any, u: Any, **options: Any) -> Quantity:
    """A normally distributed input of standard uncertainty `u`.

    The elements of an array are independent, as are the real and imaginary part of a complex value, each with `u`.
    Options: `dof` (of the one estimate of `u` that all elements share), `origin`, `id`, `dims`, `coords`, and `common`
    (True, or the dimensions along which all elements share one error).
    """
    return from_distribution(name, value, u, "normal", **options)


def _bounded(name: str, value: Any, half_width: Any, distribution: str, options: dict[str, Any]) -> Quantity:
    with located(f"input '{name}'"):
        checked = _labelled(half_width, "half-width")
        if checked.dtype.kind == "c" or not (np.isfinite(checked.values) & (checked.values >= 0)).all():
            raise InputError(f"the half-width is {half_width}; expected finite real numbers, none negative")
    width = checked if isinstance(half_width, xr.DataArray) else checked.values
    return from_distribution(name, value, width / HALF_WIDTHS[distribution], distribution, **options)


def rectangular(name: str, value: Any, half_width: Any, **options: Any) -> Quantity:
    """An input that is uniform within `half_width` of its value. Options as for `normal`."""
    return _bounded(name, value, half_width, "rectangular", options)


def triangular(name: str, value: Any, half_width: Any, **options: Any) -> Quantity:
    """An input whose density falls linearly to zero at `half_width` from its value. Options as for `normal`."""
    return _bounded(name, value, half_width, "triangular", options)


def arcsine(name: str, value: Any, half_width: Any, **options: Any) -> Quantity:
    """A U-shaped input: a sine of amplitude `half_width` and unknown phase. Options as for `normal`."""
    return _bounded(name, value, half_width, "arcsine", options)


def matrix_root(covariance: Real) -> Real:
    """R with R^T R = covariance, for a batch of matrices that may be singular. Unique, so alike on every machine."""
    scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    safe = np.where(scale > 0, scale, 1)
    values, basis = np.linalg.eigh(covariance / (safe[..., :, None] * safe[..., None, :]))
    if (values < -1e-6).any():  # certificates round their entries
        raise InputError("the covariance is not positive semi-definite: it implies a negative variance")
    values = np.where(values > 1e-14 * values.shape[-1], values, 0)
    return (basis * np.sqrt(values)[..., None, :]) @ basis.swapaxes(-1, -2) * scale[..., None, :]


def from_covariance(
    name: str,
    value: Any,
    covariance: Any,
    *,
    dof: float = math.inf,
    origin: str | None = None,
    id: str | None = None,
    dims: Any = None,
    coords: Any = None,
) -> Quantity:
    """A jointly normal input.

    `covariance` is over the flattened value; a complex element counts as two, real part first. A stack of matrices,
    whose leading axes are those of the value, describes points that are independent of each other.
    """
    with located(f"input '{name}'"):
        _check_names(name, origin, id)
        nominal, matrix = _with_labels(_labelled(value), dims, coords), _labelled(covariance, "covariance").values
        lead = max(matrix.ndim - 2, 0)
        points = nominal.shape[:lead]
        width = real_size(nominal.values) // max(math.prod(points), 1)
        if matrix.shape != (*points, width, width) or np.iscomplexobj(matrix) or not np.isfinite(matrix).all():
            raise InputError(
                f"the covariance has shape {matrix.shape}; expected {(*points, width, width)}, real and finite"
            )
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
        scale = np.sqrt(np.abs(diagonal[..., :, None] * diagonal[..., None, :]))
        if (np.abs(matrix - matrix.swapaxes(-1, -2)) > 1e-6 * scale).any():
            raise InputError("the covariance is not symmetric")
        if (np.abs(matrix) > 1.001 * scale).any():  # beside a variance of zero, the eigenvalues would not show it
            raise InputError("the covariance is not positive semi-definite: it implies a correlation beyond 1")
        root, dof = matrix_root(matrix), _check_dof(dof)
    vectors = from_pairs(np.moveaxis(root, -2, 0).reshape(width, *as_pairs(nominal.values).shape))
    variables = np.moveaxis(np.arange(diagonal.size).reshape(diagonal.shape), -1, 0)
    definition = digest("covariance", _rounded(nominal.values), _rounded(matrix), dof)
    mechanism = Mechanism(
        id or name,
        name,
        origin or name,
        "normal",
        diagonal.size,
        dof,
        rms_uncertainty(diagonal),
        definition,
        _shown(nominal),
    )
    return from_term(nominal, Term(mechanism, variables.reshape(width, *points, *[1] * (nominal.ndim - lead)), vectors))


def from_repeats(
    name: str,
    repeats: Any,
    *,
    dim: str | None = None,
    origin: str | None = None,
    id: str | None = None,
    group: str | None = None,
    dims: Any = None,
    coords: Any = None,
) -> Quantity:
    """The mean of n repeats, with the covariance of that mean and n - 1 degrees of freedom (Type A).

    The repeats lie along `dim`, or along the first axis, or are a list. Inputs that were read together, repeat by
    repeat, are correlated: make them one array, or give them one `group`. `dims` and `coords` label the mean.
    """
    with located(f"input '{name}'"):
        _check_names(name, origin, id, group)
        if isinstance(repeats, list | tuple) and repeats and isinstance(repeats[0], xr.DataArray):
            try:
                repeats = xr.concat(repeats, "repeat", join="exact", coords="different", compat="equals")
            except ValueError:
                raise InputError("the repeats differ in their coordinates") from None
        stacked = _labelled(repeats, "repeats")
        if dim is not None and dim not in stacked.dims:
            raise InputError(f"no dimension '{dim}'; {suggestion(dim, map(str, stacked.dims))}")
        stacked = stacked.transpose(dim, ...) if dim else stacked
        count = len(stacked) if stacked.ndim else 1
        if count < 2:
            raise InputError(f"{count} repeats have no spread; expected at least 2")
        values = stacked.values
        mean = values.mean(axis=0)
        of_one_repeat = [label for label, coordinate in stacked.coords.items() if stacked.dims[0] in coordinate.dims]
        nominal = stacked.drop_vars(of_one_repeat)[0].copy(data=mean)
        nominal = _with_labels(nominal if isinstance(repeats, xr.DataArray) else xr.DataArray(mean), dims, coords)
        if nominal.shape != mean.shape:
            raise InputError(f"`dims` and `coords` do not fit the mean of shape {mean.shape}")
    # Helmert contrasts: each repeat against the mean of those before it. They are orthonormal, and span the scatter.
    before = np.arange(1, count).reshape(-1, *[1] * mean.ndim)
    scatter = values - mean
    contrasts = (np.cumsum(scatter, axis=0)[:-1] - before * scatter[1:]) / np.sqrt(before * (before + 1))
    vectors = contrasts / math.sqrt(count * (count - 1))
    mechanism = Mechanism(
        id=id or group or name,
        name=group or name,
        origin=origin or group or name,
        distribution="normal",
        count=count - 1,
        dof=count - 1,
        size=rms_uncertainty((as_pairs(vectors) ** 2).sum(axis=0)),
        definition=digest("repeats", count if group else _rounded(values)),
        value="" if group else _shown(nominal),
        evaluation="A",
    )
    return from_term(nominal, Term(mechanism, before - 1, vectors))
