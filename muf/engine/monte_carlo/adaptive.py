"""Sampling until the figures are stable to a stated number of digits (JCGM 101, 7.9).

The standard finds each figure's sampling error from the scatter between batches. Here it comes from all the samples at
once, which is steadier, and also tells how many more are needed. A larger run begins with the same samples.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..configuration import current_settings, settings
from ..core import compute
from ..errors import InputError, warn
from ..presentation import display
from ..presentation.rounding import counted
from ..quantity import Quantity
from ..result import Result
from . import accuracy, statistics

Found = TypeVar("Found")
MOST_SAMPLES = 10**6
_SPARE = 1.2  # so that the next run is nearly always the last
_LONGEST_TAIL = 2  # standard deviations of the normal that has the same interval
_UNKNOWN = 2.0  # an excess that asks for four times the samples


def first_count(coverage: float, most: int) -> int:
    """The standard's batch (7.9.4 b)."""
    return min(max(math.ceil(round(100 / (1 - coverage), 6)), 10_000), most)


def excess(value: Quantity | Result, table: pd.DataFrame) -> float:
    """Twice the largest sampling error in the table of `value`, over its tolerance (7.9.4 k). Up to 1 is stable."""
    chosen = current_settings()
    u, errors = table["u_mc"].to_numpy(float), table[list(accuracy.ERRORS)].to_numpy(float)
    z = statistics.coverage_factor(chosen.coverage, np.array(np.inf))
    with np.errstate(invalid="ignore", divide="ignore"):
        bulk = (table["high"] - table["low"]).to_numpy(float) / (2 * z)  # the u of a normal of this interval
        if _has_no_variance(value):
            warn(
                "t draws of two or fewer degrees of freedom have no variance, so only the intervals are made stable: "
                "do not quote the samples' mean or standard deviation"
            )
            u, errors = bulk, errors[:, 2:]
        # A few outliers must not buy a looser tolerance.
        u = np.where(bulk > 0, np.minimum(u, _LONGEST_TAIL * bulk), u)
        ratios = 2 * errors / accuracy.tolerance(u, table["nominal"].to_numpy(float), chosen.digits)[:, None]
    # Where failures leave too few samples to reach an interval's ends, those have no sampling error yet.
    ratios[np.isnan(errors) & (u > 0)[:, None]] = _UNKNOWN
    ratios[((table["first_order"] == "") & table["nominal"].notna()).to_numpy()] = 0  # rounding error alone
    return float(ratios[np.isfinite(ratios)].max(initial=0))


def _has_no_variance(value: Quantity | Result) -> bool:
    return any(
        one.dof <= 2 and one.distribution == "normal"
        for group in _quantities(value)
        if group._ensemble and group._ensemble.student and group.sample_count
        for one in group.mechanisms
    )


def _quantities(value: Quantity | Result) -> list[Quantity]:
    return [value] if isinstance(value, Quantity) else value._groups


def next_count(excesses: Mapping[str, float], count: int, most: int, limit: str = "max_samples") -> int | None:
    """How many samples to try after `count`; None if they are enough, or, with a warning, all that `limit` allows."""
    worst = max(excesses.values(), default=0.0)
    if worst <= 1:
        return None
    needed = count * worst**2
    if count < most:
        return int(min(math.ceil(_SPARE * min(needed, most) / 1000) * 1000, most))
    unstable = [name for name, one in excesses.items() if one > 1]
    warn(
        f"after {count:,} samples, all that {limit} allows, {', '.join(unstable)} "
        f"{'is' if len(unstable) == 1 else 'are'} not stable to "
        f"{counted(current_settings().digits, 'significant digit')}. "
        f"That takes about {float(f'{needed:.2g}'):,.0f}, or cannot be reached if a distribution has no variance"
    )
    return None


def _members(found: Any, name: str) -> Iterator[tuple[str, Quantity | Result]]:
    if isinstance(found, Quantity | Result):
        yield name, found
    elif isinstance(found, Mapping | list | tuple):
        pairs: Iterable[tuple[Any, Any]] = found.items() if isinstance(found, Mapping) else enumerate(found)
        for key, one in pairs:
            yield from _members(one, f"{name}[{key!r}]")


def _table(value: Quantity | Result, count: int) -> pd.DataFrame:
    for one in _quantities(value):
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
    with settings(samples=max_samples, digits=current_settings().digits if digits is None else digits) as chosen:
        count = first_count(chosen.coverage, max(max_samples, 2))
        while True:
            with settings(samples=count):
                found = function()
                members = dict(_members(found, "the result"))
                if not members:
                    raise InputError(f"the function returned {type(found).__name__}; expected quantities or results")
                compute(one for one in members.values() if isinstance(one, Quantity))
                excesses = {name: excess(one, _table(one, count)) for name, one in members.items()}
            following = next_count(excesses, count, max_samples)
            if following is None:
                return found
            count = following
