"""Sorting states into operating points: sets that share a fundamental and a drive level."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..engine.arrays import Array, Index, Real
from ..engine.errors import InputError, suggestion
from ..rf import grids
from ..rf.waves import Waves

_LEAST_SPACING_DB = 0.02


def dbm(wave: Any) -> Any:
    return 20 * np.log10(np.abs(wave)) + 30


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Points in order of fundamental, then of drive.

    `members` is (point, member), positions of states; points with fewer are padded, and `weights` is zero there.
    `labels` holds, for each point, the labels that mark it, and `freq_hz`.
    """

    members: Index
    weights: Real
    drive: Real
    labels: dict[str, Array]

    @property
    def counts(self) -> Index:
        return self.weights.sum(axis=1).astype(np.int64)

    def describe(self, point: int) -> str:
        marks = [f"{name} = {values[point]}" for name, values in self.labels.items() if name != "freq_hz"]
        return f"{', '.join(marks)} ({grids.hertz(self.labels['freq_hz'][point])})"


def find(waves: Waves, group_by: str | Sequence[str] | None, least_states: int) -> OperatingPoints:
    drive, freq_hz = np.abs(waves.a.nominal.values[:, 0, 0]), grids.cluster(waves.freq_hz)
    names = [group_by] if isinstance(group_by, str) else list(group_by or ())
    for name in names:
        if name not in (*waves.labels, "freq_hz"):
            raise InputError(f"group_by: {waves.source} has no label '{name}'; {suggestion(name, waves.labels)}")
    keys = {name: waves.a.coords[name].values for name in names if name != "freq_hz"}
    if not keys:
        keys = {"a11_dbm": np.zeros(len(drive))}
        for one in np.unique(freq_hz):
            keys["a11_dbm"][freq_hz == one] = _levels(dbm(drive[freq_hz == one]), least_states)
    keys["freq_hz"] = freq_hz
    groups = [np.asarray(one) for one in pd.DataFrame(keys).groupby(list(keys), dropna=False).indices.values()]
    groups.sort(key=lambda states: (freq_hz[states[0]], drive[states].mean()))
    width = max(map(len, groups))
    points = OperatingPoints(
        members=np.array([np.pad(states, (0, width - len(states)), mode="edge") for states in groups]),
        weights=(np.arange(width) < np.array([[len(states)] for states in groups])).astype(float),
        drive=np.array([drive[states].mean() for states in groups]),
        labels={name: values[[states[0] for states in groups]] for name, values in keys.items()},
    )
    close = (np.diff(dbm(points.drive)) < _LEAST_SPACING_DB) & (np.diff(points.labels["freq_hz"]) == 0)
    if close.any():
        at = int(close.argmax())
        raise InputError(
            f"the operating points {points.describe(at)} and {points.describe(at + 1)} have the same drive, "
            "|A11|; group_by must name the labels that mark a drive level, and no others"
        )
    return points


def _levels(drive_dbm: Real, least_states: int) -> Real:
    """Each state's level, from the split at which the gaps between levels stand out most from the gaps within them."""
    order = np.argsort(drive_dbm)
    gaps = np.diff(drive_dbm[order])
    sizes = np.append(np.sort(gaps)[::-1], 0)
    cuts, clearest = np.zeros(len(gaps), bool), 1.0
    for larger, smaller in pairwise(sizes[: len(drive_dbm) // least_states + 1]):
        trial = gaps >= larger
        # Below this floor, gaps come from rounding and noise, and their ratios mean nothing.
        contrast = larger / max(smaller, _LEAST_SPACING_DB / 2)
        if contrast > max(clearest, 2) and np.bincount(np.cumsum(np.r_[False, trial])).min() >= least_states:
            cuts, clearest = trial, contrast
    level = np.empty(len(drive_dbm), int)
    level[order] = np.cumsum(np.r_[False, cuts])
    if not cuts.any() and np.ptp(drive_dbm) > 1:
        raise InputError(
            f"the drive levels do not fall into clear sets of {least_states} states or more; "
            "set group_by to the label that marks one"
        )
    return np.round(np.bincount(level, drive_dbm) / np.bincount(level), 3)[level]
