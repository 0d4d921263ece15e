"""Arithmetic and NumPy functions on quantities.

The common ones have closed-form derivatives, so `x - x` is exactly certain. Those with a branch cut take the branch
nearest the nominal result in every perturbed run.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from . import terms
from .arrays import Array, as_pairs
from .errors import InputError, suggestion
from .propagation import apply, propagate
from .quantity import Quantity, as_quantity
from .sensitivity import Operand, expand, through_jacobians
from .terms import Term

Push = Callable[..., Array]  # (deviation of one argument, nominal result, *nominal arguments) -> result's deviation


def _ratio(deviation: Array, value: Array) -> Array:
    """deviation / value, where an exact zero stays exact."""
    return np.where(deviation == 0, 0, deviation / value)


def _push_abs(v: Array, y: Array, x: Array) -> Array:
    return np.where(y == 0, 0, (v * np.conj(x)).real / y)


_PUSHES: dict[Any, tuple[Push, ...]] = {
    np.add: (lambda v, *_: v, lambda v, *_: v),
    np.subtract: (lambda v, *_: v, lambda v, *_: -v),
    np.multiply: (lambda v, y, a, b: v * b, lambda v, y, a, b: a * v),
    np.divide: (lambda v, y, a, b: v / b, lambda v, y, a, b: -(v / b) * y),
    np.power: (
        lambda v, y, a, b: np.where((v == 0) | (b == 0), 0, v * b * a ** (b - 1)),
        lambda v, y, a, b: np.where(y == 0, 0, v * y * np.log(a.astype(y.dtype))),
    ),
    np.negative: (lambda v, *_: -v,),
    np.positive: (lambda v, *_: v,),
    np.conjugate: (lambda v, *_: np.conj(v),),
    np.real: (lambda v, *_: v.real,),
    np.imag: (lambda v, *_: v.imag,),
    np.absolute: (_push_abs,),
    np.square: (lambda v, y, x: 2 * x * v,),
    np.sqrt: (lambda v, y, x: _ratio(v, 2 * y),),
    np.exp: (lambda v, y, x: v * y,),
    np.log: (lambda v, y, x: _ratio(v, x),),
    np.log10: (lambda v, y, x: _ratio(v, x * math.log(10)),),
    np.sin: (lambda v, y, x: v * np.cos(x),),
    np.cos: (lambda v, y, x: -v * np.sin(x),),
}


def _elementwise(function: Callable[..., Array], pushes: Sequence[Push], *arguments: Quantity, extra: Any = ()) -> Any:
    """`function(*arguments, *extra)`, whose derivative for each argument is in `pushes`."""
    sizes = {dim: size for argument in arguments for dim, size in argument.sizes.items()}
    moving = [push for push, argument in zip(pushes, arguments, strict=True) if argument._ensemble]

    def linear(operands: Sequence[Operand], results: Sequence[Array]) -> list[dict[str, Term]]:
        (result,) = results
        values = [one.nominal.variable.set_dims(sizes).transpose(*sizes).values for one in arguments]

        def pushed(position: int, term: Term) -> Term:
            vectors = np.asarray(moving[position](term.vectors, result, *values), result.dtype)
            shape = (term.rows, *result.shape)
            if vectors is term.vectors and vectors.shape == shape:
                return term
            return Term(term.mechanism, term.variables, np.broadcast_to(vectors, shape))

        groups = terms.by_mechanism(operand.terms for operand in operands)
        sums = (terms.add([pushed(position, term) for position, term in uses.items()]) for uses in groups)
        return [{term.mechanism.id: term for term in sums}]

    return apply(function, *arguments, *extra, linear=linear)


def nearest_root(square: Array, nominal: Array) -> Array:
    """The square root that lies on the side of `nominal`."""
    root = np.sqrt(square)
    return np.where(root.real * nominal.real + root.imag * nominal.imag < 0, -root, root)


def nearest_angle(value: Array, nominal: Array) -> Array:
    """The phase in radians, within pi of `nominal`."""
    angle = np.angle(value)
    return angle - 2 * np.pi * np.rint((angle - nominal) / (2 * np.pi))


def _nearest_log(value: Array, nominal: Array) -> Array:
    return np.log(np.abs(value)) + 1j * nearest_angle(value, nominal)


def _nearest_power(base: Array, exponent: Array, phase: Array) -> Array:
    return np.where(base == 0, np.power(base, exponent), np.exp(exponent * _nearest_log(base, phase)))


def _phase_of(value: Quantity) -> xr.DataArray:
    return value.nominal.copy(data=np.asarray(np.angle(value.nominal.values)))


def angle(z: Quantity, deg: bool = False) -> Quantity:
    radians = _elementwise(nearest_angle, [lambda v, y, x: _ratio(v, x + 0j).imag], z, extra=[_phase_of(z)])
    return radians * (180 / np.pi) if deg else radians


def _decibels(value: Array) -> Array:
    return 20 * np.log10(np.abs(value))


def decibels(value: Quantity) -> Quantity:
    """20 log10 |value|"""
    return _elementwise(_decibels, [lambda v, y, x: _ratio(v, x).real * (20 / math.log(10))], value)


def _labelled(inputs: Sequence[Any]) -> list[Quantity]:
    """Give plain arrays the last dimensions of the labelled arguments, as NumPy's broadcasting would."""
    sizes = {dim: size for one in inputs if isinstance(one, Quantity | xr.DataArray) for dim, size in one.sizes.items()}
    labelled = []
    for one in inputs:
        if not isinstance(one, Quantity | xr.DataArray) and np.ndim(one):
            rank = np.ndim(one)
            if sizes and rank > len(sizes):
                raise InputError(f"an array of shape {np.shape(one)} has more axes than {tuple(sizes)}: label it")
            array = xr.DataArray(np.asarray(one), dims=tuple(sizes)[-rank:] if sizes else None)
            one = array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1 and dim in sizes])
        labelled.append(as_quantity(one))
    return labelled


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], keywords: dict[str, Any]) -> Any:
    # `x += y` asks for out=(x,). A quantity never changes, so the name is bound to a new one instead.
    if any(not isinstance(out, Quantity) for out in keywords.pop("out", ())):
        raise TypeError("a plain array cannot hold an uncertain result: write `a = a + x`")
    if method != "__call__":
        return propagate(getattr(ufunc, method))(*inputs, **keywords)
    if all(types.endswith("?") or "O" in types for types in ufunc.types):
        raise TypeError(f"np.{ufunc.__name__} of an uncertain quantity has no one answer; apply it to .nominal")
    if ufunc.signature or keywords:
        return _positional(ufunc, inputs, keywords)
    arguments = _labelled(inputs)
    head = arguments[0]
    if ufunc is np.arctan2:
        return angle(arguments[1] + 1j * head)
    if head.is_complex and ufunc is np.sqrt:
        return _elementwise(nearest_root, _PUSHES[ufunc], head, extra=[np.sqrt(head.nominal)])
    if head.is_complex and ufunc in (np.log, np.log10):
        natural = _elementwise(_nearest_log, _PUSHES[np.log], head, extra=[_phase_of(head)])
        return natural if ufunc is np.log else natural / math.log(10)
    if head.is_complex and ufunc is np.power and not _whole(arguments[1]):
        return _elementwise(_nearest_power, _PUSHES[ufunc], *arguments, extra=[_phase_of(head)])
    if ufunc in _PUSHES:
        return _elementwise(ufunc, _PUSHES[ufunc], *arguments)
    return propagate(ufunc, mixes=())(*arguments)


def _whole(exponent: Quantity) -> bool:
    return not exponent.mechanisms and not exponent.is_complex and bool((exponent.nominal % 1 == 0).all())


def _positional(function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """A NumPy function whose arguments' axes count by position. With one quantity, its labels carry over."""

    def unlabelled(one: Any) -> Any:
        if isinstance(one, list | tuple):
            return [unlabelled(item) for item in one]
        if isinstance(one, Quantity):
            return one._rearranged(lambda array: xr.DataArray(array.values))
        return one.values if isinstance(one, xr.DataArray) else one

    if sum(isinstance(one, Quantity) for one in arguments) == 1 and function not in (np.transpose, np.swapaxes):
        return propagate(function)(*arguments, **keywords)
    return propagate(function)(*unlabelled(arguments), **keywords)


def _sum_last(values: Array, count: int) -> Array:
    return values.sum(axis=tuple(range(-count, 0)))


def total(value: Quantity, dim: Hashable | Sequence[Hashable] | None) -> Quantity:
    dims = value.dims if dim is None else tuple(dim) if isinstance(dim, list | tuple) else (dim,)
    for name in dims:
        if name not in value.dims:
            raise InputError(f"no dimension '{name}'; {suggestion(str(name), map(str, value.dims))}")
    pointwise = value.ndim - len(dims)

    def linear(operands: Sequence[Operand], results: Sequence[Array]) -> list[dict[str, Term]]:
        parts = as_pairs(results[0]).shape[-1]
        ones = np.tile(np.eye(parts), (math.prod(value.sizes[name] for name in dims), 1))
        return through_jacobians([ones[(None,) * pointwise]], expand(operands, pointwise), results, pointwise)

    return apply(partial(_sum_last, count=len(dims)), value, mixes=dims, linear=linear)


def _stack_last(*values: Array) -> Array:
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def stack(values: Sequence[Any], dim: str, labels: Sequence[Any] | None = None) -> Quantity:
    """Join quantities or numbers along a new last dimension."""
    arguments = [as_quantity(value) for value in values]
    places = [place for place, argument in enumerate(arguments) if argument._ensemble]

    def linear(operands: Sequence[Operand], results: Sequence[Array]) -> list[dict[str, Term]]:
        (result,) = results
        found = {}
        for expansion in expand(operands, result.ndim - 1):
            vectors = np.zeros((expansion.rows, *result.shape), result.dtype)
            for position, term in expansion.uses.items():
                target = expansion.alignment.targets[position][:, 0]
                used = target != terms.PADDING
                vectors[target[used], ..., places[position]] = term.vectors[used]
            term = expansion.term(vectors)
            found[term.mechanism.id] = term
        return [found]

    coords = {} if labels is None else {dim: list(labels)}
    return apply(_stack_last, *arguments, returns=[dim], coords=coords, linear=linear)


def _reduction(name: str, a: Quantity, axis: int | Sequence[int] | None = None) -> Quantity:
    dims = None if axis is None else [a.dims[one] for one in np.atleast_1d(axis)]
    return getattr(a, name)(dims)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.real: lambda val: _elementwise(np.real, _PUSHES[np.real], val),
    np.imag: lambda val: _elementwise(np.imag, _PUSHES[np.imag], val),
    np.angle: angle,
    np.sum: partial(_reduction, "sum"),
    np.mean: partial(_reduction, "mean"),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: a.nominal.size,
    np.iscomplexobj: lambda x: x.is_complex,
}


def _unwrap(p: Quantity, **keywords: Any) -> Quantity:
    """The turns are counted once, on the nominal value."""
    return p + (np.unwrap(p.nominal.values, **keywords) - p.nominal.values)


def call_function(function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    if function is np.unwrap:
        return _unwrap(*arguments, **keywords)
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **keywords)
    if function in (np.allclose, np.isclose, np.array_equal, np.any, np.all, np.argmax, np.argmin, np.argsort):
        raise TypeError(f"np.{function.__name__} of an uncertain quantity has no one answer; apply it to .nominal")
    return _positional(function, arguments, keywords)
