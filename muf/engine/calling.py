"""Calling a plain function on batches: nested arguments and results, and checks on functions of unknown make."""

import copy
import dataclasses
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .arrays import Array, as_pairs, from_pairs, inexact
from .errors import InputError


def map_leaves(tree: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of nested lists, tuples and dicts, with `change` applied to everything else."""
    if isinstance(tree, dict):
        return {key: map_leaves(value, change) for key, value in tree.items()}
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(map_leaves(value, change) for value in tree))
    if isinstance(tree, list | tuple):
        return type(tree)(map_leaves(value, change) for value in tree)
    return change(tree)


def result_parts(result: Any) -> list[Any]:
    """The arrays that a function returned: one, or those of a tuple, list, dict or dataclass."""
    if dataclasses.is_dataclass(result):
        return [getattr(result, field.name) for field in dataclasses.fields(result)]
    if isinstance(result, dict):
        return list(result.values())
    return list(result) if isinstance(result, tuple | list) else [result]


def like_result(result: Any, parts: Sequence[Any]) -> Any:
    """`parts` in the container that the function used."""
    if dataclasses.is_dataclass(result):
        rebuilt = copy.copy(result)
        for field, part in zip(dataclasses.fields(result), parts, strict=True):
            object.__setattr__(rebuilt, field.name, part)
        return rebuilt
    if isinstance(result, dict):
        return dict(zip(result, parts, strict=True))
    if isinstance(result, tuple | list):
        return type(result)(*parts) if hasattr(result, "_fields") else type(result)(parts)
    return parts[0]


@dataclass(frozen=True)
class Slot:
    """Stands in the arguments for the uncertain operand of this position."""

    position: int


@dataclass(frozen=True, eq=False)
class Call:
    """A function with all but its uncertain operands filled in. Calling it takes batches and gives batches.

    `style` is how the batch reaches the function: "leading" (one more axis in front), "padded" (then axes of length 1,
    so that operands of different rank still broadcast) or "loop" (one row at a time).
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    protect: bool  # hand over copies, since the function may write to its arguments
    results: tuple[Array, ...] = ()
    style: str = "leading"
    rank: int = 0

    def once(self, operands: Sequence[Array]) -> Any:
        def fill(leaf: Any) -> Any:
            leaf = operands[leaf.position] if isinstance(leaf, Slot) else leaf
            return leaf.copy() if self.protect and isinstance(leaf, np.ndarray) else leaf

        return self.function(*map_leaves(self.arguments, fill), **map_leaves(self.keywords, fill))

    def __call__(self, *batches: Array) -> list[Array]:
        count = len(batches[0])
        if self.style == "loop":
            rows = [self._row([batch[row, ...] for batch in batches]) for row in range(count)]
            return [np.stack(column) for column in zip(*rows, strict=True)]
        if self.style == "padded":
            batches = tuple(one.reshape(count, *[1] * (self.rank + 1 - one.ndim), *one.shape[1:]) for one in batches)
        parts = zip(result_parts(self.once(batches)), self.results, strict=True)
        return [_conform(part, (count, *result.shape), result) for part, result in parts]

    def _row(self, operands: Sequence[Array]) -> list[Array]:
        try:
            parts = result_parts(self.once(operands))
        except (ArithmeticError, ValueError):  # as math.sqrt and linalg raise: a failed sample, which is counted
            parts = [np.nan] * len(self.results)
        return [_conform(part, result.shape, result) for part, result in zip(parts, self.results, strict=True)]


def _conform(part: Any, shape: tuple[int, ...], nominal: Array) -> Array:
    array = inexact(part)
    if array.dtype != nominal.dtype:
        array = array.astype(complex) if np.iscomplexobj(nominal) else np.where(array.imag == 0, array.real, np.nan)
    return array if array.shape == shape else np.broadcast_to(array, shape)


def frozen(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy that keeps today's bindings of its outer variables: samples may be computed after a loop has moved on."""
    if isinstance(function, partial):
        return partial(frozen(function.func), *function.args, **function.keywords)
    if not isinstance(function, types.FunctionType):
        return function
    try:
        cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
    except ValueError:  # an outer variable is not yet bound
        return function
    twin = types.FunctionType(
        function.__code__, dict(function.__globals__), function.__name__, function.__defaults__, cells or None
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def check_unchanged(call: Call, nominals: Sequence[Array]) -> None:
    with np.errstate(all="ignore"):
        parts = result_parts(call.once(nominals))
    pairs = zip(parts, call.results, strict=True)
    if not all(np.allclose(part, result, rtol=1e-12, atol=0, equal_nan=True) for part, result in pairs):
        raise InputError(
            f"{_name(call)} no longer gives the nominal value that it gave when it was propagated, so its samples "
            "would be wrong. It must depend on its arguments alone: pass in whatever it reads from outside"
        )


def _name(call: Call) -> str:
    return f"the function '{getattr(call.function, '__name__', call.function)}'"


def _trial_rows(nominals: Sequence[Array], variances: Sequence[Array], count: int) -> Iterator[Array]:
    generator = np.random.default_rng(0)
    for nominal, variance in zip(nominals, variances, strict=True):
        size = np.nan_to_num(np.sqrt(as_pairs(variance)), posinf=0)
        yield nominal + from_pairs(0.1 * size * generator.uniform(-1, 1, (count, *size.shape)))


def _agree(found: Sequence[Array], expected: Sequence[Array], nominals: Sequence[Array]) -> bool:
    return all(
        np.isclose(one, other, 1e-13, 1e-7 * np.nan_to_num(np.abs(other - nominal)).max(axis=0), equal_nan=True).all()
        for one, other, nominal in zip(found, expected, nominals, strict=True)
    )


def batched(call: Call, nominals: Sequence[Array], variances: Sequence[Array]) -> Call:
    """The quickest style of call that gives what the function gives row by row.

    `x.sum()` or `x[0]` would act on the batch axis, and give a wrong uncertainty with no error.
    """
    lengths = {length for array in (*nominals, *call.results) for length in array.shape}
    trials = list(_trial_rows(nominals, variances, min(set(range(2, len(lengths) + 3)) - lengths)))
    looped = replace(call, style="loop")
    with np.errstate(all="ignore"):
        expected = looped(*trials)
        for style in ("leading", "padded"):
            candidate = replace(call, style=style)
            try:
                if _agree(candidate(*trials), expected, call.results):
                    return candidate
            except Exception:  # whatever the function makes of a batch, the loop is still right
                continue
    return looped


def check_pointwise(call: Call, nominals: Sequence[Array], variances: Sequence[Array], dims: Sequence[Any]) -> None:
    """Refuse a function that mixes a dimension which it was declared not to."""
    trials = list(_trial_rows(nominals, variances, 1))
    for axis, dim in enumerate(dims):
        length = call.results[0].shape[axis]
        if length < 2:
            continue
        for moved in (np.arange(length) < length // 2, np.arange(length) >= length // 2):
            batches = [
                np.where(moved.reshape(-1, *[1] * (nominal.ndim - axis - 1)), trial, nominal)
                if nominal.shape[axis] == length
                else nominal[None]
                for trial, nominal in zip(trials, nominals, strict=True)
            ]
            with np.errstate(all="ignore"):
                for found, result in zip(call(*batches), call.results, strict=True):
                    change = np.nan_to_num(np.abs(found[0] - result) - 1e-13 * np.abs(result))
                    if change.compress(~moved, axis).max() > 1e-7 * max(change.max(), 0):
                        raise InputError(f"{_name(call)} mixes the points along '{dim}': name it in `mixes`")
