"""What goes wrong in any analyser's sweep: readings that are lost, and frequencies that were measured twice."""

from collections.abc import Callable

import numpy as np

from ...engine import Array, Complex, Real, warn
from ...rf import grids
from ...rf.sparameters import LARGEST_RATIO

Place = Callable[[int], str]  # names the file and, if it can, the line of the point with this index
_WELL_ABOVE_ROUNDING = 0.01


def mark_lost(freq_hz: Real, readings: Complex, place: Place, largest: float = LARGEST_RATIO) -> Complex:
    """The readings (frequency, ...), with NaN and a warning for those that are no number or above `largest`."""
    with np.errstate(all="ignore"):
        lost = ~(np.abs(readings) < largest)
    if (points := np.asarray(lost.reshape(len(lost), -1).any(axis=1))).any():
        warn(
            f"{place(int(points.argmax()))}: a reading is not a number, or is an instrument's overload value; "
            f"{points.sum()} frequencies are lost ({grids.bands(freq_hz, points)})"
        )
    return np.where(lost, complex(np.nan, np.nan), readings)


def warn_of_dead_points(freq_hz: Real, readings: Complex, place: str) -> None:
    """Warn of points at which all readings are exactly zero, amid others that are far from it.

    An ideal load is zero too, and so is a good one at 0 Hz or in a file with few decimals, so the values stay.
    """
    size = np.abs(readings).reshape(len(readings), -1).max(axis=1)
    live = np.flatnonzero(size != 0)
    if len(live) < 3 or len(live) == len(size):
        return
    after = np.searchsorted(live, np.arange(len(size)))
    beside = np.minimum(size[live[np.maximum(after - 1, 0)]], size[live[np.minimum(after, len(live) - 1)]])
    if (dead := (size == 0) & (beside > _WELL_ABOVE_ROUNDING) & (freq_hz > 0)).any():
        warn(
            f"{place}: every reading is exactly zero at {grids.bands(freq_hz, dead)}, unlike those beside it. "
            f"If the analyser dropped out, these {dead.sum()} frequencies are lost, and results there mean nothing"
        )


def first_readings(freq_hz: Real, place: Place) -> Array:
    """Which points to keep, where two segments of a sweep share their edge: of its two readings, the first.

    A longer run of one frequency is a sweep of time or power. It is all kept, for the reader to refuse.
    """
    again = np.r_[False, freq_hz[1:] == freq_hz[:-1]]
    if not again.any() or (again[1:] & again[:-1]).any() or len(freq_hz) < 3:
        return np.ones(len(freq_hz), bool)
    warn(
        f"{place(int(again.argmax()))}: {grids.describe(freq_hz[again])} is there twice, as where two segments of a "
        "sweep meet; the first reading is used"
    )
    return ~again
