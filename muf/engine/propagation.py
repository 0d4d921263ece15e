"""Lifting a plain NumPy function to uncertain quantities."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from . import calling
from .arrays import Array, inexact, real_size
from .calling import Call, Slot
from .errors import InputError
from .first_order.sensitivity import Operand, Stage, result_terms
from .first_order.terms import Terms, variance
from .layout import Arrangement, Dims, Layout, by_position
from .monte_carlo import sampling
from .monte_carlo.sampling import Node
from .quantity import Quantity
from .settings import current

_EAGER_REALS = 32  # samples of results this small are computed at once, which keeps no graph alive
_WITH_BRANCH = (np.angle, np.arctan2, np.sqrt, np.log, np.log2, np.log10, np.power, np.unwrap)

Names = Sequence[Hashable]
Linear = Callable[[Sequence[Operand], Sequence[Array]], Sequence[Terms]]


def propagate(
    function: Callable[..., Any] | None = None,
    *,
    mixes: Names | None = None,
    returns: Names | Sequence[Names] | None = None,
    coords: Mapping[Any, Any] | None = None,
) -> Callable[..., Any]:
    """Lift a NumPy function to quantities. Use it as `propagate(f)(x, y)`, `@propagate` or `@propagate(mixes=...)`.

    The function gets plain arrays, lined up by dimension name, with leading batch axes. It returns an array, or a
    tuple, dict or dataclass of arrays, and each becomes a quantity. Arguments that are no quantity or DataArray pass
    through, and arrays without dimension names broadcast as in NumPy. A function that cannot take batch axes still
    gives the right answer, from a slower loop.

    mixes: the dimensions that the function works across. They come last, in this order, in each argument that has
        them. All others are treated point by point, which keeps independent noise cheap; `()` is an elementwise
        function. The default assumes that everything is mixed.
    returns: the dimensions of the result that follow the pointwise ones; one list for each result if they differ.
    coords: coordinates for new dimensions.
    """
    if function is None:
        return functools.partial(propagate, mixes=mixes, returns=returns, coords=coords)

    @functools.wraps(function)
    def lifted(*arguments: Any, **keywords: Any) -> Any:
        if function in _WITH_BRANCH and any(isinstance(one, Quantity) for one in arguments):
            return function(*arguments, **keywords)  # the quantity's own form keeps the nominal branch
        if mixes is not None and not len(mixes):
            found = iter(broadcastable(_labelled_leaves((arguments, keywords))))
            arguments, keywords = calling.map_leaves(
                (arguments, keywords), lambda leaf: next(found) if isinstance(leaf, Quantity | xr.DataArray) else leaf
            )
        call = Call(calling.frozen(function), arguments, keywords, protect=True)
        return _lift(call, mixes, returns, coords or {}, None)

    return lifted


def apply(
    function: Callable[..., Any],
    *arguments: Any,
    mixes: Names = (),
    returns: Names | Sequence[Names] | None = None,
    coords: Mapping[Any, Any] | None = None,
    linear: Linear | None = None,
) -> Any:
    """`propagate` for the package's own functions, which are pure and batched and so need no trial runs.

    `linear` gives the results' terms in closed form, from the operands and the nominal results.
    """
    return _lift(Call(function, arguments, {}, protect=False), mixes, returns, coords or {}, linear)


def broadcastable(values: Sequence[Any]) -> list[Any]:
    """Name the axes of unlabelled quantities and DataArrays so that they line up from the last, as in NumPy.

    By their made-up names, a vector would run down a matrix's columns, and make an outer product with a named one.
    """
    arrays = [one._nominal if isinstance(one, Quantity) else one for one in values]
    loose = by_position(arrays)
    if not any(loose) or len({(array.dims, array.shape) for array in arrays if array.ndim}) < 2:
        return list(values)
    shapes = [array.shape for array, is_loose in zip(arrays, loose, strict=True) if is_loose]
    named = [array for array, is_loose in zip(arrays, loose, strict=True) if not is_loose]
    sizes = {dim: size for array in named for dim, size in array.sizes.items()}
    try:
        shape = np.broadcast_shapes(tuple(sizes.values()), *shapes)
    except ValueError:
        shape = None
    if shape is None or (sizes and shape != tuple(sizes.values())):
        raise InputError(
            f"unlabelled arrays of shape {', '.join(map(str, shapes))} do not broadcast"
            + (f" to {sizes}: name their dimensions" if sizes else " together")
        )
    dims = tuple(sizes) or tuple(f"dim_{axis}" for axis in range(len(shape)))

    def label(array: xr.DataArray) -> xr.DataArray:
        return xr.DataArray(np.broadcast_to(array.values, shape), array.coords, dims)

    return [
        one if not is_loose else one._rearranged(label) if isinstance(one, Quantity) else label(one)
        for one, is_loose in zip(values, loose, strict=True)
    ]


def _labelled_leaves(tree: Any) -> list[Any]:
    leaves: list[Any] = []
    calling.map_leaves(tree, leaves.append)
    return [leaf for leaf in leaves if isinstance(leaf, Quantity | xr.DataArray)]


@dataclass(frozen=True, eq=False)
class _OnSamples:
    call: Call
    arrangements: list[Arrangement]

    def __call__(self, *samples: Array) -> Any:
        results = self.call(*(arrange(one) for arrange, one in zip(self.arrangements, samples, strict=True)))
        return results if len(results) > 1 else results[0]


def _lift(call: Call, mixes: Names | None, returns: Any, coords: Mapping[Any, Any], linear: Linear | None) -> Any:
    layout, call, uncertain, arrangements = _bind(call, (mixes,) if isinstance(mixes, str) else mixes)
    ensemble = sampling.common_ensemble(quantity._ensemble for quantity in uncertain)
    operands = [
        Operand(arrange(quantity._nominal.values), arrange.terms(quantity._terms))
        for quantity, arrange in zip(uncertain, arrangements, strict=True)
    ]
    nominals = [operand.nominal for operand in operands]
    with np.errstate(all=None if call.protect else "ignore"):
        result = call.once(nominals)
    parts = [inexact(part) for part in calling.result_parts(result)]
    labelled = [layout.label(part, dims, coords) for part, dims in zip(parts, _each(returns, len(parts)), strict=True)]
    if ensemble is None:
        return calling.like_result(result, [Quantity(nominal) for nominal in labelled])

    results = [nominal.values for nominal in labelled]
    call = replace(call, results=tuple(results))
    check = None
    if call.protect:
        sizes = [calling.trial_size(one.nominal, variance(one.terms, one.nominal)) for one in operands]
        call = calling.batched(call, nominals, sizes)
        calling.check_pointwise(call, nominals, sizes, layout.points)
        check = calling.watch(call, nominals, sizes) if ensemble.count else None
    full_step = current().sensitivity == "full-step"
    if linear and not full_step:
        with np.errstate(all="ignore"):
            terms = linear(operands, results)
    else:
        stage = Stage(call, nominals, results, len(layout.points), call.protect, full_step, calling.precision(result))
        terms = result_terms(stage, operands)

    nodes: Sequence[Node | None] = [None] * len(results)
    if ensemble.count:
        call = calling.lending(call, nominals, sizes) if call.protect and call.style != "loop" else call
        nodes = sample_nodes(_OnSamples(call, arrangements), uncertain, results, ensemble, check)
    quantities = [Quantity(*fields, ensemble) for fields in zip(labelled, terms, nodes, strict=True)]
    return calling.like_result(result, quantities)


def sample_nodes(
    function: Callable[..., Any],
    operands: Sequence[Quantity],
    results: Sequence[Array],
    ensemble: sampling.Ensemble,
    check: Callable[[], None] | None = None,
) -> list[Node]:
    """One node for each result of a function of the operands' samples."""
    parents = [operand._node for operand in operands if operand._node]
    joint = Node(function, parents, sum(real_size(result) for result in results), check)
    nodes = [joint]
    if len(results) > 1:
        nodes = [Node(itemgetter(position), [joint], real_size(result)) for position, result in enumerate(results)]
    if all(parent.at_hand for parent in parents) and max(one.reals for one in (joint, *parents)) <= _EAGER_REALS:
        sampling.evaluate(nodes, ensemble)
    return nodes


def _bind(call: Call, mixes: Names | None) -> tuple[Layout, Call, list[Quantity], list[Arrangement]]:
    """Replace the labelled arguments: exact ones by arrays, uncertain ones by slots."""
    labelled = _labelled_leaves((call.arguments, call.keywords))
    layout = Layout.of([leaf._nominal if isinstance(leaf, Quantity) else leaf for leaf in labelled], mixes)
    pending = iter(layout.arrangements)
    uncertain: list[Quantity] = []
    arrangements: list[Arrangement] = []
    ranks = [0]

    def bind(leaf: Any) -> Any:
        if isinstance(leaf, Quantity | xr.DataArray):
            arrange = next(pending)
            ranks.append(len(arrange.key))
            if isinstance(leaf, Quantity) and leaf._ensemble:
                uncertain.append(leaf)
                arrangements.append(arrange)
                return Slot(len(uncertain) - 1)
            return arrange((leaf._nominal if isinstance(leaf, Quantity) else leaf).values.copy())
        if isinstance(leaf, np.ndarray):
            ranks.append(leaf.ndim)
            return leaf.copy()  # the caller may change it before the samples are computed
        return leaf

    arguments, keywords = calling.map_leaves((call.arguments, call.keywords), bind)
    return layout, replace(call, arguments=arguments, keywords=keywords, rank=max(ranks)), uncertain, arrangements


def _each(returns: Any, count: int) -> list[Dims | None]:
    if returns is None:
        return [None] * count
    if isinstance(returns, str):
        return [(returns,)] * count
    if all(isinstance(name, str) for name in returns):
        return [tuple(returns)] * count
    if len(returns) != count:
        raise InputError(f"`returns` describes {len(returns)} results, but the function gave {count}")
    return [(dims,) if isinstance(dims, str) else tuple(dims) for dims in returns]
