"""The delay line of a time-domain model: the common period of its fundamentals, and taps that do not alias."""

from dataclasses import dataclass
from itertools import count as counting

import numpy as np

from ...engine import Index, InputError, Real, stored_as
from ...rf import grids

_MOST_CYCLES = 10_000  # of the lowest fundamental, in the common period
_SLIP = 5e-6  # cycles by which a fundamental may miss a whole number in that period


@stored_as("time-domain taps")
@dataclass(frozen=True)
class Taps:
    """`count` taps at 0, 1, 2 ... times `delay_s`, which together span the common period."""

    count: int
    delay_s: float

    def phasors(self, freq_hz: Real) -> Real:
        """(1 + 2 * frequency, tap): takes the taps of d + sum of Re z(t) to d, then Re and Im of each rotating z(t)."""
        angles = 2 * np.pi * self.delay_s * np.outer(np.arange(self.count), freq_hz)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(self.count, -1)
        return np.linalg.pinv(np.column_stack([np.ones(self.count), waves]))


def cycles_in_common_period(fundamentals: Real) -> Index:
    """How many cycles each of these rising frequencies makes in the shortest period that they share."""
    cycles = np.outer(np.arange(1, _MOST_CYCLES + 1), fundamentals / fundamentals[0])
    whole = (np.abs(cycles - np.round(cycles)) <= _SLIP).all(axis=1)
    if not whole.any():
        raise InputError(
            f"the fundamentals ({grids.describe(fundamentals)}) have no usable common period: none within "
            f"{_MOST_CYCLES:,} cycles of the lowest. Measure at multiples of one step of "
            f"{grids.hertz(fundamentals[0] / _MOST_CYCLES)} or more, or fit a model to each fundamental"
        )
    return np.round(cycles[whole.argmax()]).astype(np.int64)


def _aliased(cycles: Index, count: int) -> tuple[int, int] | None:
    """Two of 0, the cycles and their negatives that this many taps cannot tell apart."""
    seen = {0: 0}
    for number in (*cycles.tolist(), *(-cycles).tolist()):
        if seen.setdefault(number % count, number) != number:
            return abs(seen[number % count]), abs(number)
    return None


def choose(fundamentals: Real, harmonics: int, count: int | None) -> Taps:
    """The given number of taps, or else the fewest that keep DC and all harmonics of all fundamentals apart."""
    own = cycles_in_common_period(fundamentals)
    step_hz = float(fundamentals[0] / own[0])
    cycles = np.unique(np.outer(own, np.arange(1, harmonics + 1)))

    def first_from(least: int) -> int:
        return next(one for one in counting(max(least, 2 * len(cycles) + 1)) if not _aliased(cycles, one))

    if count is not None and (pair := _aliased(cycles, count)):
        one, other = (grids.hertz(number * step_hz) if number else "DC" for number in pair)
        raise InputError(
            f"taps is {count}, which aliases {other} onto {'its own negative' if one == other else one}. "
            f"The next count that does not is {first_from(count)}; leave `taps` out for the smallest"
        )
    count = count or first_from(0)
    return Taps(count, 1 / (step_hz * count))
