"""The incident waves that a time-domain model has seen. Its states lie on no grid, so they are sorted by drive."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...engine import Complex, Index, Real, stored_as
from ...rf.power import dbm_from_wave
from ..protocol import INTERPOLATED, Diagnostic, Reason
from ..region import outlines, outside_outlines, outside_range
from ..wave_data import normalised

_BAND_STATES, _MOST_BANDS = 80, 8
_SWEEP_POINTS = 13
_ONE_DRIVE = 1.12  # the ratio of |A11| within which the data have no sweep
_GAP = 0.25  # of the highest |A11|: across a wider step between drives, nothing holds the function in shape


def _extent(a: Complex, band_count: int) -> tuple[Sequence, ...]:
    """The fields of `Region` for the phase-normalised states of one fundamental."""
    drive = a[:, 0, 0].real
    steps = np.lib.stride_tricks.sliding_window_view(np.sort(drive), 2)
    halves = np.array_split(a[np.argsort(drive, kind="stable")], 2 * band_count)
    # Bands overlap, so that one drive of a grid is never left with a part of its loads.
    bands = [np.concatenate(halves[max(2 * band - 1, 0) : 2 * band + 3]) for band in range(band_count)]
    return (
        [drive.min(), drive.max()],
        [np.median(band[:, 0, 0].real) for band in bands],
        [outlines(band[None])[0] for band in bands],
        [(band / band[:, :1, :1].real).mean(axis=0) for band in bands],
        list(steps[np.argsort(steps[:, 1] - steps[:, 0])[-3:]]),
    )


@stored_as("time-domain region")
@dataclass(frozen=True, eq=False)
class Region:
    """The fitted region, in bands of drive. The methods take a fundamental by its position.

    ends: (fundamental, 2), the lowest and highest |A11|.
    axis: (fundamental, band), the median |A11| of each band.
    outlines: (fundamental, band, wave, direction), the outline of each wave over |A11|.
    centres: (fundamental, band, harmonic, port), the mean of each wave over |A11|.
    gaps: (fundamental, 3, 2), the two sides of the three widest steps between measured values of |A11|.
    """

    ends: xr.DataArray
    axis: xr.DataArray
    outlines: xr.DataArray
    centres: xr.DataArray
    gaps: xr.DataArray

    @staticmethod
    def from_states(a: Complex, fundamental: Index) -> "Region":
        """The region of phase-normalised waves (state, harmonic, port), each at the fundamental of that position."""
        counts = np.bincount(fundamental)
        band_count = int(np.clip(counts.min() // _BAND_STATES, 1, _MOST_BANDS))
        extents = [_extent(a[fundamental == position], band_count) for position in range(len(counts))]
        return Region(*(xr.DataArray(np.array(field)) for field in zip(*extents, strict=True)))

    def _in_gaps(self, fundamental: int, drive: Real) -> Iterator[Diagnostic]:
        margin = _GAP / 2 * self.ends.values[fundamental, 1]
        for low, high in self.gaps.values[fundamental]:
            inside = (low + margin < drive) & (drive < high - margin)
            if inside.any():
                low_dbm, high_dbm = dbm_from_wave([low, high])
                sides = f"{low_dbm:.2f} and {high_dbm:.2f} dBm"
                words = f"|A11| lies in the gap between the measured drives of {sides}, where the model may stray"
                yield inside, Reason(words, INTERPOLATED)

    def diagnostics(self, fundamental: int, inputs: Sequence[str], a: Complex, b: Complex) -> list[Diagnostic]:
        """The cases of these waves (case, harmonic, port) that lie outside the region, or in one of its gaps."""
        axis, fitted = self.axis.values[fundamental], self.outlines.values[fundamental]
        return [
            *outside_range(self.ends.values[fundamental], a),
            *self._in_gaps(fundamental, np.abs(a[:, 0, 0])),
            *outside_outlines(axis, fitted, inputs, *normalised(a, b)),
        ]

    def sweep(self, fundamental: int, inputs: Sequence[int]) -> Complex:
        """(point, harmonic, port): incident waves that sweep the fitted drives, but for their gaps.

        Each other input is zero if the data surround zero, and otherwise lies at the centre of the measured values.
        """
        low, high = self.ends.values[fundamental]
        drives = np.geomspace(low, high, _SWEEP_POINTS) if high > _ONE_DRIVE * low else np.array([(low + high) / 2])
        in_gap = np.zeros(len(drives), bool)
        for inside, _ in self._in_gaps(fundamental, drives):
            in_gap |= inside
        drives = drives[~in_gap]
        centres = self.centres.values[fundamental]
        centre_by_wave = centres.reshape(len(centres), -1).T
        over_drive = np.zeros((len(drives), len(centre_by_wave)), complex)
        over_drive[:, 0] = 1
        for wave in inputs:
            if wave and (self.outlines.values[fundamental, :, wave] < 0).any():
                over_drive[:, wave] = np.interp(drives, self.axis.values[fundamental], centre_by_wave[wave])
        return (over_drive * drives[:, None]).reshape(len(drives), *centres.shape[1:])
