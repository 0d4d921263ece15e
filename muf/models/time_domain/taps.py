"""The delay line of a time-domain model: the common period of its fundamentals, and taps that do not alias."""

import itertools
from dataclasses import dataclass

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
        """(1 + 2 * frequency, tap): the matrix that takes a signal's taps to its DC term and its rotating phasors.

        For a signal d + sum of Re z(t), with one z(t) at each frequency, it gives d, and then Re and Im of each z(t).
        """
        angles = 2 * np.pi * self.delay_s * np.outer(np.arange(self.count), freq_hz)
        sinusoids = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(self.count, -1)
        return np.linalg.pinv(np.column_stack([np.ones(self.count), sinusoids]))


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


def _aliased_pair(cycles: Index, count: int) -> tuple[int, int] | None:
    """Two frequencies that `count` taps cannot tell apart, among DC, these cycles a period and their negatives."""
    by_alias = {0: 0}
    for number in (*cycles.tolist(), *(-cycles).tolist()):
        earlier = by_alias.setdefault(number % count, number)
        if earlier != number:
            return abs(earlier), abs(number)
    return None


def choose_taps(fundamentals: Real, harmonics: int, count: int | None) -> Taps:
    """The given number of taps, or else the fewest that keep DC and all harmonics of all fundamentals apart."""
    fundamental_cycles = cycles_in_common_period(fundamentals)
    step_hz = float(fundamentals[0] / fundamental_cycles[0])
    cycles = np.unique(np.outer(fundamental_cycles, np.arange(1, harmonics + 1)))

    def fewest_from(least: int) -> int:
        counts = itertools.count(max(least, 2 * len(cycles) + 1))
        return next(trial for trial in counts if not _aliased_pair(cycles, trial))

    if count is not None and (pair := _aliased_pair(cycles, count)):
        first, second = (grids.hertz(number * step_hz) if number else "DC" for number in pair)
        raise InputError(
            f"taps is {count}, which aliases {second} onto {'its own negative' if first == second else first}. "
            f"The next count that does not is {fewest_from(count)}; leave `taps` out for the smallest"
        )
    count = count or fewest_from(0)
    return Taps(count, 1 / (step_hz * count))
