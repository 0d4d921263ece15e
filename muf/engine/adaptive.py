"""Sampling until the figures are stable to a stated number of digits (JCGM 101, 7.9).

The standard finds each figure's sampling error from the scatter between batches. Here it comes from all the samples at
once, which is steadier, and also tells how many more are needed. A larger run begins with the same samples.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from . import accuracy, display
from .errors import InputError, warn
from .quantity import Quantity, compute
from .result import Result
from .settings import current, settings

Found = TypeVar("Found")
MOST_SAMPLES = 10**6
_SPARE = 1.2  # so that the next run is nearly always the last


def first_count(coverage: float, most: int) -> int:
    """The standard's batch (7.9.4 b)."""
    return min(max(math.ceil(round(100 / (1 - coverage), 6)), 10_000), most)


def next_count(tables: Mapping[str, pd.DataFrame], count: int, most: int, digits: int) -> int | None:
    """How many samples to try after `count`; None if they are enough, or, with a warning, all that is allowed."""
    excess = {name: _excess(table, digits) for name, table in tables.items()}
    worst = max(excess.values(), default=0.0)
    if worst <= 1:
        return None
    needed = count * worst**2
    if count < most:
        return int(min(math.ceil(_SPARE * min(needed, most) / 1000) * 1000, most))
    unstable = ", ".join(name for name, one in excess.items() if one > 1)
    warn(
        f"after {count:,} samples, all that max_samples and the disk allow, {unstable} is not stable to {digits} significant digit(s). "
        f"That takes about {needed:,.0f}, or cannot be reached if a distribution has no variance"
    )
    return None


def _excess(table: pd.DataFrame, digits: int) -> float:
    """Twice the largest sampling error, over its tolerance (7.9.4 k)."""
    allowed = accuracy.tolerance(table["u_mc"].to_numpy(float), table["nominal"].to_numpy(float), digits)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = 2 * table[list(accuracy.ERRORS)].to_numpy(float) / allowed[:, None]
    return float(ratios[np.isfinite(ratios)].max(initial=0))


def _members(found: Any, name: str) -> Iterator[tuple[str, Quantity | Result]]:
    if isinstance(found, Quantity | Result):
        yield name, found
    elif isinstance(found, Mapping | list | tuple):
        pairs: Iterable[tuple[Any, Any]] = found.items() if isinstance(found, Mapping) else enumerate(found)
        for key, one in pairs:
            yield from _members(one, f"{name}[{key!r}]")


def _table(value: Quantity | Result, count: int) -> pd.DataFrame:
    for one in [value] if isinstance(value, Quantity) else value._groups:
        if one.mechanisms and one.sample_count != count:
            raise InputError(
                f"the function was asked for {count} samples, and its result has {one.sample_count}: "
                "make every input inside the function, and leave `samples` unset there"
            )
    if isinstance(value, Result):
        return value.table(details=True)
    return display.frame(value.to_xarray().merge(value.accuracy()))


def adaptive(function: Callable[[], Found], *, digits: int | None = None, max_samples: int = MOST_SAMPLES) -> Found:
    """What `function` returns, with samples enough for its means, uncertainties and intervals to be stable.

    function: makes its inputs, and returns a quantity or a result, or a list or dict of them. It is called a few times.
    digits: significant digits of each standard uncertainty; that of `muf.settings` by default.
    max_samples: it stops here, with a warning.
    """
    with settings(samples=max_samples, digits=current().digits if digits is None else digits) as chosen:
        count = first_count(chosen.coverage, max(max_samples, 2))
        while True:
            with settings(samples=count):
                found = function()
                members = dict(_members(found, "the result"))
                if not members:
                    raise InputError(f"the function returned {type(found).__name__}; expected quantities or results")
                compute(one for one in members.values() if isinstance(one, Quantity))
                tables = {name: _table(one, count) for name, one in members.items()}
            following = next_count(tables, count, max_samples, chosen.digits)
            if following is None:
                return found
            count = following
