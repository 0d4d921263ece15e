"""The incident waves that a time-domain model has seen. Its states lie on no grid, so they are sorted by drive."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..engine.arrays import Array, Complex, Index
from . import drive_table, region

_BAND_STATES, _MOST_BANDS = 80, 8
_SWEEP_POINTS = 13
_ONE_DRIVE = 1.12  # the ratio of |A11| within which the data have no sweep


@dataclass(frozen=True, eq=False)
class Region:
    """For each fundamental: the lowest and highest |A11| (`ends`), and for bands of drive their middle (`axis`), the
    outline of each wave over |A11| (`outlines`) and the middle of that (`centres`).
    """

    ends: xr.DataArray
    axis: xr.DataArray
    outlines: xr.DataArray
    centres: xr.DataArray

    @staticmethod
    def of(a: Complex, fundamental: Index) -> "Region":
        """From phase-normalised waves (state, harmonic, port)."""
        counts, found = np.bincount(fundamental), []
        bands = int(np.clip(counts.min() // _BAND_STATES, 1, _MOST_BANDS))
        for own in (a[fundamental == place] for place in range(len(counts))):
            drive = own[:, 0, 0].real
            parts = np.array_split(own[np.argsort(drive, kind="stable")], 2 * bands)
            # Bands overlap, so that one drive of a grid is never left with a part of its loads.
            parts = [np.concatenate(parts[max(2 * band - 1, 0) : 2 * band + 3]) for band in range(bands)]
            found.append(
                (
                    [drive.min(), drive.max()],
                    [np.median(part[:, 0, 0].real) for part in parts],
                    [region.outlines(part[None])[0] for part in parts],
                    [(part / part[:, :1, :1].real).mean(axis=0) for part in parts],
                )
            )
        return Region(*(xr.DataArray(np.array(one)) for one in zip(*found, strict=True)))

    def doubts(self, fundamental: int, inputs: Sequence[str], a: Complex, b: Complex) -> list[tuple[Array, str]]:
        known = (one.values[fundamental] for one in (self.axis, self.outlines))
        found = drive_table.outside_range(self.ends.values[fundamental], a)
        return found + region.doubts(next(known), next(known), inputs, *drive_table.normalised(a, b))

    def sweep(self, fundamental: int, inputs: Sequence[int]) -> Complex:
        """(point, harmonic, port): drives over the fitted range, each other wave zero if the data surround that."""
        low, high = self.ends.values[fundamental]
        drives = np.geomspace(low, high, _SWEEP_POINTS) if high > _ONE_DRIVE * low else np.array([(low + high) / 2])
        centres = self.centres.values[fundamental]
        a = np.zeros((len(drives), centres[0].size), complex)
        a[:, 0] = 1
        for wave in inputs:
            if wave and (self.outlines.values[fundamental, :, wave] < 0).any():
                a[:, wave] = np.interp(
                    drives, self.axis.values[fundamental], centres.reshape(len(centres), -1)[:, wave]
                )
        return (a * drives[:, None]).reshape(len(drives), *centres.shape[1:])
