"""Covariance and correlation between quantities."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .arrays import Real
from .core import compute
from .errors import InputError, suggestion, warn
from .estimate import method_named
from .first_order import terms
from .first_order.terms import Term
from .lifting.layout import Arrangement, Layout
from .monte_carlo import sampling
from .propagation import stack
from .quantity import Quantity, as_quantity


def covariance(
    x: Quantity, y: Quantity | None = None, method: str = "linear", *, across: str | Sequence[str] = ()
) -> xr.DataArray:
    """The covariance of `x` and `y`, element by element along the dimensions that they share.

    For each dimension in `across`, all pairs of points are taken; that of `y` gets the suffix `_2`, as does the
    `part` of a complex `y`. With no `y` it is `x` against itself: the whole matrix for a real `x`, unless `across`
    narrows it, and the 2 x 2 matrix of each element for a complex one.
    """
    return _covariance(*_paired(x, y, across), method)


def correlation(
    x: Quantity, y: Quantity | None = None, method: str = "linear", *, across: str | Sequence[str] = ()
) -> xr.DataArray:
    """The correlation coefficient, laid out as `covariance` is. It is NaN where either has no uncertainty."""
    x, y = _paired(x, y, across)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (_covariance(x, y, method) / (x.u(method) * y.u(method))).clip(-1, 1)


def _paired(x: Quantity, y: Quantity | None, across: str | Sequence[str]) -> tuple[Quantity, Quantity]:
    dims: list[Any] = [across] if isinstance(across, str) else list(across)
    if isinstance(y, str):
        raise InputError(f"found '{y}' for the second quantity; write method='{y}' or across='{y}'")
    x, y = as_quantity(x), None if y is None else as_quantity(y)
    if y is None:
        y, dims = x, dims or ([] if x.is_complex else list(x.dims))
    for dim in dims:
        if dim not in y.dims:
            raise InputError(f"no dimension '{dim}' to take pairs across; {suggestion(dim, map(str, y.dims))}")
    along = [name for name, coordinate in y.coords.items() if set(coordinate.dims) & set(dims)]
    y = y.rename({name: f"{name}_2" for name in (*dims, *along)})
    part = "part_2" if x.is_complex else "part"
    return _real(x, "part"), _real(y, part)


def _real(value: Quantity, dim: str) -> Quantity:
    return stack([value.real, value.imag], dim, ["re", "im"]) if value.is_complex else value


def _covariance(x: Quantity, y: Quantity, method: str) -> xr.DataArray:
    shared = [dim for dim in x.dims if dim in y.dims]
    own: list[list[Hashable]] = [[dim for dim in one.dims if dim not in shared] for one in (x, y)]
    layout = Layout.for_arguments([x.nominal, y.nominal], own[0] + own[1])
    points = math.prod(layout.shape)
    sizes = [math.prod(layout.sizes[dim] for dim in dims) for dims in own]
    sampled = method_named(method) == "monte-carlo"
    if not (x.size and y.size):
        found = np.zeros(0)
    elif sampled:
        found = _from_samples(x, y, layout.arrangements, points)
    else:
        found = np.zeros((points, *sizes))
        arranged = [arrange.terms(one._terms) for arrange, one in zip(layout.arrangements, (x, y), strict=True)]
        for uses in terms.by_mechanism(arranged):
            if len(uses) == 2 and uses[0].rows and uses[1].rows:
                found += _from_terms(uses[0], uses[1], points)
    shape = [layout.sizes[dim] for dim in (*shared, *own[0], *own[1])]
    return layout.label(found.reshape(shape), (*own[0], *own[1]), {})


def _from_terms(left: Term, right: Term, points: int) -> Real:
    """(point, left element, right element), by matching variables at each point."""
    from scipy import sparse

    vectors = [term.vectors.reshape(term.rows, points, -1) for term in (left, right)]
    if all(term.variables.size == term.rows for term in (left, right)):
        _, one, other = np.intersect1d(left.variables, right.variables, return_indices=True)
        return vectors[0][one].transpose(1, 2, 0) @ vectors[1][other].transpose(1, 0, 2)
    entries = []
    for term, values in zip((left, right), vectors, strict=True):
        used = np.nonzero(values)
        variable = np.broadcast_to(term.variables, term.vectors.shape).reshape(values.shape)[used]
        entries.append((values[used], used[1] * values.shape[2] + used[2], used[1] * term.mechanism.count + variable))
    columns = np.unique(np.concatenate([entry[2] for entry in entries]))
    a, b = (
        sparse.csr_array((data, (row, np.searchsorted(columns, column))), (points * values.shape[2], len(columns)))
        for (data, row, column), values in zip(entries, vectors, strict=True)
    )
    product = sparse.coo_array(a @ b.T)
    found = np.zeros((points * vectors[0].shape[2], vectors[1].shape[2]))
    found[product.row, product.col % vectors[1].shape[2]] = product.data
    return found.reshape(points, vectors[0].shape[2], -1)


def _from_samples(x: Quantity, y: Quantity, arrangements: Sequence[Arrangement], points: int) -> Real:
    terms.by_mechanism([x._terms, y._terms])  # refuses one id with two definitions
    sampling.common_ensemble([x._ensemble, y._ensemble])  # refuses different seeds
    compute([x, y])
    count = min(len(x._samples()), len(y._samples()))
    a, b = (
        arrange(one._samples()[:count] - one.nominal.values).reshape(count, points, -1).transpose(1, 0, 2)
        for arrange, one in zip(arrangements, (x, y), strict=True)
    )
    good_a, good_b = np.isfinite(a), np.isfinite(b)
    if not (good_a.all() and good_b.all()):
        warn("some samples are not finite, and are left out of the covariance")
    a, b = np.where(good_a, a, 0).swapaxes(1, 2), np.where(good_b, b, 0)
    weight_a, weight_b = good_a.swapaxes(1, 2).astype(float), good_b.astype(float)
    pairs = weight_a @ weight_b
    with np.errstate(invalid="ignore", divide="ignore"):
        return (a @ b - (a @ weight_b) * (weight_a @ b) / pairs) / (pairs - 1)
