"""The incident waves that a time-domain model has seen. Its states lie on no grid, so they are sorted by drive."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...engine import Array, Complex, Index, Real, stored_as
from ...rf.power import dbm_from_wave
from .. import region
from ..wave_data import normalised

_BAND_STATES, _MOST_BANDS = 80, 8
_SWEEP_POINTS = 13
_ONE_DRIVE = 1.12  # the ratio of |A11| within which the data have no sweep
_GAP = 0.25  # of the highest |A11|: across a wider step between drives, nothing holds the function in shape


@stored_as("time-domain region")
@dataclass(frozen=True, eq=False)
class Region:
    """For each fundamental: the lowest and highest |A11| (`ends`), and for bands of drive their middle (`axis`), the
    outline of each wave over |A11| (`outlines`) and the middle of that (`centres`). `gaps` are the two sides of the
    three widest steps between measured values of |A11|.
    """

    ends: xr.DataArray
    axis: xr.DataArray
    outlines: xr.DataArray
    centres: xr.DataArray
    gaps: xr.DataArray

    @staticmethod
    def of(a: Complex, fundamental: Index) -> "Region":
        """From phase-normalised waves (state, harmonic, port)."""
        counts, found = np.bincount(fundamental), []
        bands = int(np.clip(counts.min() // _BAND_STATES, 1, _MOST_BANDS))
        for own in (a[fundamental == place] for place in range(len(counts))):
            drive = own[:, 0, 0].real
            sides = np.lib.stride_tricks.sliding_window_view(np.sort(drive), 2)
            parts = np.array_split(own[np.argsort(drive, kind="stable")], 2 * bands)
            # Bands overlap, so that one drive of a grid is never left with a part of its loads.
            parts = [np.concatenate(parts[max(2 * band - 1, 0) : 2 * band + 3]) for band in range(bands)]
            found.append(
                (
                    [drive.min(), drive.max()],
                    [np.median(part[:, 0, 0].real) for part in parts],
                    [region.outlines(part[None])[0] for part in parts],
                    [(part / part[:, :1, :1].real).mean(axis=0) for part in parts],
                    sides[np.argsort(sides[:, 1] - sides[:, 0])[-3:]],
                )
            )
        return Region(*(xr.DataArray(np.array(one)) for one in zip(*found, strict=True)))

    def _in_gaps(self, fundamental: int, drive: Real) -> Iterator[tuple[Array, str]]:
        margin = _GAP / 2 * self.ends.values[fundamental, 1]
        for low, high in self.gaps.values[fundamental]:
            if (inside := (low + margin < drive) & (drive < high - margin)).any():
                sides = "{:.2f} and {:.2f} dBm".format(*dbm_from_wave([low, high]))
                yield inside, f"|A11| lies in the gap between the measured drives of {sides}, where the model may stray"

    def diagnostics(self, fundamental: int, inputs: Sequence[str], a: Complex, b: Complex) -> list[tuple[Array, str]]:
        known = (one.values[fundamental] for one in (self.axis, self.outlines))
        found = region.outside_range(self.ends.values[fundamental], a)
        found += self._in_gaps(fundamental, np.abs(a[:, 0, 0]))
        return found + region.outside_outlines(next(known), next(known), inputs, *normalised(a, b))

    def sweep(self, fundamental: int, inputs: Sequence[int]) -> Complex:
        """(point, harmonic, port): the fitted drives but for gaps, each other wave zero if the data surround that."""
        low, high = self.ends.values[fundamental]
        drives = np.geomspace(low, high, _SWEEP_POINTS) if high > _ONE_DRIVE * low else np.array([(low + high) / 2])
        for inside, _ in list(self._in_gaps(fundamental, drives)):
            drives = np.where(inside, np.nan, drives)
        drives = drives[~np.isnan(drives)]
        centres = self.centres.values[fundamental]
        a = np.zeros((len(drives), centres[0].size), complex)
        a[:, 0] = 1
        for wave in inputs:
            if wave and (self.outlines.values[fundamental, :, wave] < 0).any():
                a[:, wave] = np.interp(
                    drives, self.axis.values[fundamental], centres.reshape(len(centres), -1)[:, wave]
                )
        return (a * drives[:, None]).reshape(len(drives), *centres.shape[1:])
