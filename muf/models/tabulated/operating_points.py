"""Sorting states into operating points: sets that share a fundamental, a bias and a drive level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from ...engine import Array, Index, InputError, Real, suggestion, warn
from ...rf import grids
from ...rf.power import dbm_from_wave
from ...rf.waves import Waves

_LEAST_SPACING_DB, _CLEAR_GAP_DB = 0.02, 0.5

Labels = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Points in order of fundamental, then of bias, then of drive.

    `members` is (point, member), positions of states; points with fewer are padded, and `weights` is zero there.
    `labels` holds, for each point, the labels that mark it, and `freq_hz`. `biases` names those that mark a bias.
    """

    members: Index
    weights: Real
    drive: Real
    labels: dict[str, Array]
    biases: tuple[str, ...] = ()

    @property
    def sweeps(self) -> list[Index]:
        """The points of each fundamental and bias."""
        return groups_of({name: self.labels[name] for name in ("freq_hz", *self.biases)})

    @property
    def counts(self) -> Index:
        return self.weights.sum(axis=1).astype(np.int64)

    def describe(self, point: int) -> str:
        marks = [f"{name} = {values[point]}" for name, values in self.labels.items() if name != "freq_hz"]
        return f"{', '.join(marks)} ({grids.hertz(self.labels['freq_hz'][point])})"


def groups_of(keys: Mapping[str, Array]) -> list[Index]:
    """The positions that share each combination of values."""
    return [np.asarray(one) for one in pd.DataFrame(keys).groupby(list(keys), dropna=False).indices.values()]


def _named_labels(waves: Waves, key: str, given: Labels) -> dict[str, Array]:
    names = [given] if isinstance(given, str) else list(given or ())
    for name in names:
        if name not in (*waves.labels, "freq_hz"):
            raise InputError(f"{key}: {waves.source} has no label '{name}'; {suggestion(name, waves.labels)}")
    return {name: waves.a.coords[name].values for name in names if name != "freq_hz"}


def _found_biases(waves: Waves, drive_dbm: Real) -> dict[str, Array]:
    """Labels for the supply voltages that were stepped: the data's own where they match, or else such as `v2_bias`."""
    found: dict[str, Array] = {}
    volts = xr.DataArray(np.zeros((0, 0)), dims=("state", "supply")) if waves.v_dc is None else waves.v_dc.nominal
    for port, values in zip(volts["supply"].values, volts.values.T, strict=True):
        ordered = np.sort(values)
        gaps = np.diff(ordered)
        cuts = gaps > max(0.005, 0.005 * np.abs(values).max(), 0.1 * gaps.max(initial=0))
        step = np.searchsorted(ordered[1:][cuts], values, side="right")
        sets = [step == one for one in range(cuts.sum() + 1)]
        if not cuts.any() or min(map(np.sum, sets)) < 3 or max(np.ptp(values[one]) for one in sets) > gaps[cuts].min():
            continue
        # A supply that sags with the drive also moves in steps, but then no two steps share a drive.
        ends = sorted((drive_dbm[one].min(), drive_dbm[one].max()) for one in sets)
        if all(higher[0] > lower[1] + 0.2 for lower, higher in pairwise(ends)):
            continue
        labels = {name: waves.a.coords[name].values for name in waves.labels}
        matching = [
            name
            for name, marks in labels.items()
            if len(groups_of({name: marks})) == len(sets) == len(groups_of({name: marks, "": step}))
        ]
        own = np.round(np.bincount(step, values) / np.bincount(step), 3)[step]
        found |= {matching[0]: labels[matching[0]]} if matching else {f"v{port}_bias": own}
    return found


def find(waves: Waves, group_by: Labels, least_states: int, bias_by: Labels = None) -> OperatingPoints:
    drive, freq_hz = np.abs(waves.a.nominal.values[:, 0, 0]), grids.cluster(waves.freq_hz)
    biases = _found_biases(waves, dbm_from_wave(drive)) if bias_by is None else _named_labels(waves, "bias_by", bias_by)
    keys = {name: values for name, values in _named_labels(waves, "group_by", group_by).items() if name not in biases}
    sweep, levels = np.zeros(len(drive), int), np.zeros(len(drive))
    for number, states in enumerate(groups_of({"freq_hz": freq_hz, **biases})):
        sweep[states] = number
        levels[states] = 0 if keys else _levels(dbm_from_wave(drive[states]), least_states)
    keys = {**biases, **(keys or {"a11_dbm": levels}), "freq_hz": freq_hz}
    groups = sorted(groups_of(keys), key=lambda states: (freq_hz[states[0]], sweep[states[0]], drive[states].mean()))
    width = max(map(len, groups))
    points = OperatingPoints(
        members=np.array([np.pad(states, (0, width - len(states)), mode="edge") for states in groups]),
        weights=(np.arange(width) < np.array([[len(states)] for states in groups])).astype(float),
        drive=np.array([drive[states].mean() for states in groups]),
        labels={name: values[[states[0] for states in groups]] for name, values in keys.items()},
        biases=tuple(biases),
    )
    close = (np.diff(dbm_from_wave(points.drive)) < _LEAST_SPACING_DB) & (np.diff(sweep[points.members[:, 0]]) == 0)
    if close.any():
        at = int(close.argmax())
        raise InputError(
            f"the operating points {points.describe(at)} and {points.describe(at + 1)} have the same drive, "
            "|A11|; group_by must name the labels that mark a drive level, and no others. "
            "Those that mark a bias go in bias_by"
        )
    return points


def _levels(drive_dbm: Real, least_states: int) -> Real:
    """Each state's level, from the split at which the gaps between levels stand out most from the gaps within them.

    Where the steps of the drive are uneven, that split may part only the wide ones. So a finer clear split wins if its
    gaps are too wide to lie within a level, or if it divides only sets that are larger than the others.
    """
    order = np.argsort(drive_dbm)
    gaps = np.diff(drive_dbm[order])
    sizes = np.append(np.sort(gaps)[::-1], 0)
    cuts, clearest, fewest = np.zeros(len(gaps), bool), 1.0, len(drive_dbm)
    for larger, smaller in pairwise(sizes[: len(drive_dbm) // least_states + 1]):
        trial = gaps >= larger
        # Below this floor, gaps come from rounding and noise, and their ratios mean nothing.
        contrast = larger / max(smaller, _LEAST_SPACING_DB / 2)
        count = np.bincount(np.cumsum(np.r_[False, trial])).min()
        better = contrast > clearest or larger > _CLEAR_GAP_DB or count > 0.75 * fewest
        if better and contrast > 2 and count >= least_states:
            cuts, clearest, fewest = trial, max(contrast, clearest), count
    level = np.empty(len(drive_dbm), int)
    level[order] = np.cumsum(np.r_[False, cuts])
    if not cuts.any() and np.ptp(drive_dbm) > 1:
        raise InputError(
            f"the drive levels do not fall into clear sets of {least_states} states or more; "
            "set group_by to the label that marks one"
        )
    return np.round(np.bincount(level, drive_dbm) / np.bincount(level), 3)[level]


def check_bias(waves: Waves, points: OperatingPoints) -> None:
    """Warn of a supply that moves within what counts as one bias."""
    if waves.v_dc is None:
        return
    volts = waves.v_dc.nominal
    for port, column in zip(volts["supply"].values, volts.values.T, strict=True):
        values = max((column[points.members[sweep]] for sweep in points.sweeps), key=np.ptp)
        if np.ptp(values) > max(0.05 * np.abs(values).max(), 0.05):
            warn(
                f"the supply at port {port} ranges from {values.min():.3g} to {values.max():.3g} V in {waves.source}, "
                "but the model takes the bias as set by the drive alone"
            )
