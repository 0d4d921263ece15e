"""Calling a plain function on batches: nested arguments and results, and checks on functions that users supply."""

import copy
import dataclasses
import types
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Real, as_pairs, from_pairs, inexact, real_size
from ..errors import InputError
from ..execution import chunk_length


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


def precision(result: Any) -> float:
    """The relative spacing of the coarsest numbers that a function returned."""
    kinds = [np.asarray(part).dtype for part in result_parts(result)]
    return float(max(np.finfo(kind).eps for kind in (np.dtype(float), *kinds) if kind.kind in "fc"))


def in_container_of(result: Any, parts: Sequence[Any]) -> Any:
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
    foreign: bool  # not the package's own: it gets copies, since it may write to its arguments, and it may raise
    results: tuple[Array, ...] = ()
    style: str = "leading"
    rank: int = 0
    read_only: bool = False  # it gets read-only views of batches; if it writes after all, each row gets a copy

    def once(self, operands: Sequence[Array], read_only: bool = False) -> Any:
        """Call the function with these operands in its slots, and return whatever it returns."""

        def fill(leaf: Any) -> Any:
            if read_only and isinstance(leaf, Slot):
                view = operands[leaf.position].view()
                view.flags.writeable = False
                return view
            leaf = operands[leaf.position] if isinstance(leaf, Slot) else leaf
            return leaf.copy() if self.foreign and isinstance(leaf, np.ndarray) else leaf

        return self.function(*map_leaves(self.arguments, fill), **map_leaves(self.keywords, fill))

    def __call__(self, *batches: Array) -> list[Array]:
        if self.style != "loop":
            try:
                return self.at_once(batches)
            except (ArithmeticError, ValueError):  # one bad row must not take the others with it
                if not self.foreign:
                    raise
        rows = [self._row([batch[row, ...] for batch in batches]) for row in range(len(batches[0]))]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    def at_once(self, batches: Sequence[Array]) -> list[Array]:
        """The results for whole batches, from one call of the function."""
        count = len(batches[0])
        if self.style == "padded":
            batches = tuple(
                batch.reshape(count, *[1] * (self.rank + 1 - batch.ndim), *batch.shape[1:]) for batch in batches
            )
        parts = zip(result_parts(self.once(batches, self.read_only)), self.results, strict=True)
        return [_conform(part, (count, *result.shape), result) for part, result in parts]

    def _row(self, operands: Sequence[Array]) -> list[Array]:
        try:
            parts = result_parts(self.once(operands))
        except (ArithmeticError, ValueError):  # as math.sqrt and linalg raise: a failed sample, which is counted
            parts = [np.nan] * len(self.results)
        return [_conform(part, result.shape, result) for part, result in zip(parts, self.results, strict=True)]


def _conform(part: Any, shape: tuple[int, ...], nominal: Array) -> Array:
    """A part of a result, with this shape and the nominal value's type. A real one that turned complex becomes NaN."""
    array = inexact(part)
    if array.dtype != nominal.dtype:
        array = array.astype(complex) if np.iscomplexobj(nominal) else np.where(array.imag == 0, array.real, np.nan)
    return array if array.shape == shape else np.broadcast_to(array, shape)


def freeze_bindings(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a function that keeps the present values of its outer variables.

    Samples may be computed after the loop that made the function has moved on.
    """
    if isinstance(function, partial):
        return partial(freeze_bindings(function.func), *function.args, **function.keywords)
    if not isinstance(function, types.FunctionType):
        return function
    try:
        cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
    except ValueError:  # an outer variable is not yet bound
        return function
    function_copy = types.FunctionType(
        function.__code__, dict(function.__globals__), function.__name__, function.__defaults__, cells or None
    )
    function_copy.__kwdefaults__ = function.__kwdefaults__
    return function_copy


def _name(call: Call) -> str:
    return f"the function '{getattr(call.function, '__name__', call.function)}'"


def trial_size(nominal: Array, variance: Array) -> Real:
    """How far trial runs move each real value. Never zero: samples can vary where the first order sees nothing."""
    size = np.nan_to_num(np.sqrt(as_pairs(variance)), posinf=0)
    magnitude = np.nan_to_num(np.abs(nominal), posinf=0)[..., None]
    unknown = np.where(magnitude > 0, 1e-3 * magnitude, size.max(initial=0) or 1e-3)
    return np.where(size > 0, np.maximum(size, 1e-8 * magnitude), unknown)


def _trial_rows(nominals: Sequence[Array], sizes: Sequence[Real], count: int) -> list[Array]:
    """Made-up operands for trial runs, as a batch of `count` rows for each.

    The first row stays near the nominal value. The next two go as far out as samples do, one to each side.
    """
    generator = np.random.default_rng(0)
    trials = []
    for nominal, size in zip(nominals, sizes, strict=True):
        steps = generator.uniform(-1, 1, (count, *size.shape))
        steps[0] = np.copysign(0.05, steps[0]) + 0.05 * steps[0]
        steps[1:2] += 4
        steps[2:3] -= 4
        steps[3:] *= 4
        trials.append(nominal + from_pairs(size * steps))
    return trials


def _agree(actual: Sequence[Array], expected: Sequence[Array], nominals: Sequence[Array]) -> bool:
    """Whether two sets of results are equal, to within a small share of their distance from the nominal results."""
    for values, expected_values, nominal in zip(actual, expected, nominals, strict=True):
        change = np.nan_to_num(np.abs(expected_values - nominal), posinf=0)
        if not np.isclose(
            values, expected_values, 1e-13, 1e-7 * (change + np.median(change, axis=0)), equal_nan=True
        ).all():
            return False
    return True


def check_for_later(call: Call, nominals: Sequence[Array], sizes: Sequence[Real]) -> Callable[[], None]:
    """A check to run before the samples are computed, which refuses a function that has changed in the meantime.

    It looks beside the nominal value too: where that is zero, a changed factor would not show.
    """
    with np.errstate(all="ignore"):
        return partial(_check_unchanged, call, nominals, sizes, call(*_nominal_and_trial(nominals, sizes)))


def _nominal_and_trial(nominals: Sequence[Array], sizes: Sequence[Real]) -> list[Array]:
    trials = _trial_rows(nominals, sizes, 1)
    return [np.concatenate([nominal[None], trial]) for nominal, trial in zip(nominals, trials, strict=True)]


def _check_unchanged(call: Call, nominals: Sequence[Array], sizes: Sequence[Real], expected: Sequence[Array]) -> None:
    with np.errstate(all="ignore"):
        if not _agree(call(*_nominal_and_trial(nominals, sizes)), expected, call.results):
            raise InputError(
                f"{_name(call)} no longer gives the values that it gave when it was propagated, so its samples "
                "would be wrong. It must depend on its arguments alone: pass in whatever it reads from outside"
            )


def with_quickest_style(call: Call, nominals: Sequence[Array], sizes: Sequence[Real]) -> Call:
    """The quickest style of call that gives what the function gives row by row.

    `x.sum()`, `x[0]` or `if x.max() > 1` would act on the batch axis, and give a wrong uncertainty with no error.
    """
    # The batch gets a length that no other axis has, so that it cannot be mistaken for one of them.
    lengths = {length for array in (*nominals, *call.results) for length in array.shape}
    trials = _trial_rows(nominals, sizes, min(set(range(7, len(lengths) + 8)) - lengths))
    looped = replace(call, style="loop")
    # Once more without the far rows, which may all be cut off or not finite, and so hide a difference.
    near = _trial_rows(nominals, [0.02 * size for size in sizes], len(trials[0]))
    with np.errstate(all="ignore"):
        expected = [*looped(*near), *looped(*trials)]
        for style in ("leading", "padded"):
            candidate = replace(call, style=style)
            try:
                if _agree([*candidate.at_once(near), *candidate(*trials)], expected, call.results * 2):
                    return candidate
            except Exception:  # whatever the function makes of a batch, the loop is still right
                continue
    return looped


def without_copies(call: Call, nominals: Sequence[Array], sizes: Sequence[Real]) -> Call:
    """The call without copies of its batches, if a trial shows that the function leaves them alone."""
    candidate, trials = replace(call, read_only=True), _trial_rows(nominals, sizes, 3)
    handed_over = [trial.copy() for trial in trials]
    try:
        with np.errstate(all="ignore"):
            candidate.at_once(handed_over)
    except Exception:  # it writes, or takes no batch
        return call
    # Compiled code can write to a read-only array.
    return (
        candidate
        if all(np.array_equal(*pair, equal_nan=True) for pair in zip(handed_over, trials, strict=True))
        else call
    )


def check_pointwise(call: Call, nominals: Sequence[Array], sizes: Sequence[Real], dims: Sequence[Any]) -> None:
    """Refuse a function that mixes a dimension which it was declared not to."""
    if isinstance(call.function, np.ufunc) and not call.function.signature:
        return
    trials = _trial_rows(nominals, sizes, 1)
    at_once = chunk_length(max(map(real_size, (*nominals, *call.results))))
    for axis, dim in enumerate(dims):
        length = call.results[0].shape[axis]
        # Any two points differ in some bit of their positions, so one of these moves the first and not the second.
        bits = (np.arange(length) >> np.arange(max(length - 1, 0).bit_length())[:, None]) % 2 == 1
        patterns = np.concatenate([bits, ~bits])
        for moved in (patterns[start : start + at_once] for start in range(0, len(patterns), at_once)):
            batches = [
                np.where(_along(moved, axis, nominal), trial, nominal)
                if nominal.shape[axis] == length
                else np.broadcast_to(nominal, (len(moved), *nominal.shape))
                for trial, nominal in zip(trials, nominals, strict=True)
            ]
            with np.errstate(all="ignore"):
                for trial_result, result in zip(call(*batches), call.results, strict=True):
                    change = np.nan_to_num(np.abs(trial_result - result) - 1e-13 * np.abs(result))
                    elsewhere, anywhere = (
                        changes.reshape(len(moved), -1).max(axis=1, initial=0)
                        for changes in (np.where(_along(moved, axis, result), 0, change), change)
                    )
                    if (elsewhere > 1e-7 * anywhere).any():
                        raise InputError(f"{_name(call)} mixes the points along '{dim}': name it in `mixes`")


def _along(rows: Array, axis: int, like: Array) -> Array:
    """Reshape `rows`, which is (row, point), to broadcast against a batch of `like` whose points lie along `axis`."""
    return rows.reshape(len(rows), *[1] * axis, -1, *[1] * (like.ndim - axis - 1))
