"""RTL: reflect, thru and line on a one-way bench, with one source, four receivers and unknown terminations.

After W. A. Davis and J. B. Call. The map from the thru's raw reflections to the line's is a Moebius map, whose fixed
points are those of port 1's box and whose multiplier is the square of the line's transmission.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...engine import (
    Array,
    Complex,
    InputError,
    Quantity,
    Real,
    apply,
    nearest_root,
    rearranged,
    stack,
    suggestion,
    warn,
)
from ...rf import grids
from ...rf.matrices import Matrix
from ...rf.waves import Waves
from .. import standards as common
from ..correction import Calibration
from ..error_boxes import TERMS, correct_waves, terms_of, wave_matrices
from ..small_fits import fit_columns, fit_moebius, readings_first, spread_of_three
from ..standards import Standard
from .one_port import LEAST_SPREAD
from .trl.branches import LEAST_PHASE_DEG

LABEL = "load"
_MOST_LOAD_CHANGE = 0.05
_Named = list[tuple[str, list[Quantity]]]


@dataclass(frozen=True, eq=False)
class _FixedPoints:
    """`directivity` is the reading of a match, and `inverse` one over the other fixed point."""

    root: Array
    directivity: Array
    inverse: Array
    multiplier: Array


def _fixed_points(thru: Array, line: Array, nominal: Array | None) -> _FixedPoints:
    c0, c1, c2 = fit_moebius(thru, line)
    half = (1 - c1) / 2
    root = nearest_root(half**2 - c0 * c2, half if nominal is None else nominal)
    directivity = c0 / (half + root)
    return _FixedPoints(root, directivity, c2 / (half + root), (c1 + c0 * c2) / (1 - c2 * directivity) ** 2)


def _passive_fixed_points(thru: Array, line: Array, reflect: Array) -> _FixedPoints:
    """The choice whose source match is below 1; the other inverts it. Behind a loss, the directivity may be the larger
    of the two points."""
    usual = _fixed_points(thru, line, None)
    inverted = np.abs(usual.inverse * (reflect - usual.directivity)) > np.abs(1 - usual.inverse * reflect)
    return _fixed_points(thru, line, np.where(inverted, -usual.root, usual.root))


def _loads_first(values: Sequence[Array]) -> Array:
    """(load, array, ...), from arrays (..., load)."""
    return np.moveaxis(readings_first(values), -1, 0)


def solve(
    thru: Sequence[Complex],
    lines: Sequence[Complex],
    reflect: Sequence[Complex],
    leakage: Array,
    roots: Complex,
    weights: Real,
) -> Complex:
    """`thru` is b1, a2 and b2 over a1, each (..., load); `lines` their b1/a1; `reflect` its reading and definition."""
    every = _loads_first([*thru, *lines, *(one[..., None] for one in reflect), leakage[..., :1], leakage[..., 1:]])
    b1, a2, b2, *rest = every.swapaxes(0, 1)
    read, known, leak_a, leak_b = (one[0] for one in rest[-4:])
    found = [_fixed_points(b1, line, root) for line, root in zip(rest[:-4], roots, strict=True)]
    shares = [(weight * one.directivity, weight * one.inverse) for weight, one in zip(weights, found, strict=True)]
    directivity, inverse = np.sum(shares, axis=0)
    scale = known * (1 - inverse * read) / (read - directivity)
    first = Matrix(np.ones(()), -inverse, -scale * directivity, scale)
    # On the thru, what is incident on port 1 leaves port 2, and the other way round.
    leaving, returning = first.m11 + first.m12 * b1, first.m21 + first.m22 * b1
    rows = [fit_columns([returning, leaving], wave) for wave in (a2 - leak_a, b2 - leak_b)]
    reading = Matrix(*rows[0], *rows[1])
    return terms_of(first, reading.adjugate().scaled(1 / reading.det()))[0]


def _by_load(waves: Waves, loads: Sequence[str] | None) -> tuple[list[Quantity], list[str]]:
    """b1, a2 and b2 over a1 (those that the table has), each (freq_hz, load); and the loads' names."""
    if not isinstance(waves, Waves):
        raise InputError(f"{waves.source} holds S-parameters; an RTL standard needs a wave table")
    if LABEL not in waves.labels:
        raise InputError(
            f"{waves.source} has no label '{LABEL}' to name its terminations; {suggestion(LABEL, waves.labels)}"
        )
    names, freq_hz = waves.a.coords[LABEL].values.astype(str), grids.cluster(waves.freq_hz)
    grid, found = np.unique(freq_hz), sorted(set(names))
    if loads is not None and found != list(loads):
        raise InputError(f"{waves.source} has the terminations {', '.join(found)}, but the thru has {', '.join(loads)}")
    if len(found) < 3:
        raise InputError(
            f"{waves.source} has {len(found)} termination(s) ({', '.join(found)}); RTL needs at least three"
        )
    states, counts = np.zeros((2, len(grid), len(found)), int)
    where = np.searchsorted(grid, freq_hz), np.searchsorted(found, names)
    states[where] = np.arange(len(names))
    np.add.at(counts, where, 1)
    if (counts != 1).any():
        point, load = np.argwhere(counts != 1)[0]
        raise InputError(
            f"{waves.source} has {counts[point, load]} states for the termination '{found[load]}' at "
            f"{grids.hertz(grid[point])}; expected one, with any repeats in files of their own"
        )

    def arranged(array: xr.DataArray) -> xr.DataArray:
        return xr.DataArray(array.values[states], {"freq_hz": grid}, ("freq_hz", LABEL))

    return [rearranged(ratio, arranged) for ratio in _over_source(waves)], found


def _over_source(waves: Waves) -> list[Quantity]:
    if waves.ports[0] != 1 or waves.harmonics[0] != 1:
        raise InputError(f"{waves.source} has no rows for the fundamental at port 1")
    return [waves[name] / waves["A11"] for name in ("B11", "A21", "B21") if name in waves]


def _leakage(isolation: Waves, thru: Waves, grid: Real) -> Quantity:
    ratios = _over_source(isolation)[1:] if isinstance(isolation, Waves) else []
    if not ratios:
        raise InputError(f"{isolation.source}: the isolation step needs a wave table with rows for both ports")
    found = [common.by_frequency(isolation, one.expand_dims(harmonic=[1])) for one in ratios]
    grids.check_same(grid, found[0].coords["freq_hz"].values, thru.source, isolation.source)
    return stack(found, "wave").assign_coords(freq_hz=grid)


def _loads(ratios: Sequence[Quantity], terms: Complex, leakage: Array) -> Complex:
    """(load, frequency): each termination, as port 2's receivers measure it."""
    a, b = (wave.nominal.values.T - leakage[..., place] for place, wave in enumerate(ratios[1:]))
    incident, scattered = correct_waves(a, b, wave_matrices(terms, np.ones(()))[:, 1])
    return incident / scattered


def _check_loads(grid: Real, terms: Complex, leakage: Array, thru: list[Quantity], lines: _Named, good: Array) -> None:
    """Port 2's receivers see each termination behind the thru and behind each line, and no step needs them to agree."""
    with np.errstate(all="ignore"):
        loads = _loads(thru, terms, leakage)
        if (close := spread_of_three(loads) < LEAST_SPREAD).any():
            warn(
                f"ill-conditioned at {grids.bands(grid, close)}: the terminations nearly coincide, "
                f"to within {LEAST_SPREAD:g}"
            )
        for source, ratios in lines:
            moved = np.abs(_loads(ratios, terms, leakage) - loads).max(axis=0) if len(ratios) == 3 else 0 * grid
            if (off := good & (moved > _MOST_LOAD_CHANGE)).any():
                warn(
                    f"at {grids.bands(grid, off)} a termination differs by up to {moved[off].max():.2g} between the "
                    f"thru and {source}: check the label '{LABEL}' and the isolation step. The uncertainty does not "
                    "cover this"
                )


def rtl(
    thru: Waves,
    lines: Waves | Sequence[Waves],
    reflect: Standard,
    *,
    isolation: Waves | None = None,
    impedance: float | None = None,
) -> Calibration:
    """Calibrate a one-way bench. The result corrects waves, with whatever load is in place.

    thru, lines: wave tables of an ideal thru and of matched lines of any length, each ended in the same three or more
        unknown terminations, which the label `load` names.
    reflect: a known reflection on port 1. isolation: the ports apart.
    impedance: the lines' ohms, to which the reflect's definition also refers (50).
    """
    lines = [lines] if isinstance(lines, Waves) else list(lines)
    if not lines:
        raise InputError("there is no line; RTL needs at least one")
    through, loads = _by_load(thru, None)
    if len(through) < 3:
        raise InputError(f"{thru.source} has no rows for port 2")
    grid = through[0].coords["freq_hz"].values
    of_lines = [_by_load(line, loads)[0] for line in lines]
    along = [ratios[0] for ratios in of_lines]
    read = common.reflection(reflect.measured, 1)
    for source, other in (*((line.source, one) for line, one in zip(lines, along, strict=True)), (read.source, read.s)):
        grids.check_same(grid, other.coords["freq_hz"].values, thru.source, source)
    along = [one.assign_coords(freq_hz=grid) for one in along]
    known = common.defined(reflect, grid, 1)
    if not (np.abs(known.s.nominal.values) > 0.2).all():
        raise InputError(
            f"the reflect {reflect.source} is defined as less than 0.2; it sets the scale, so use a short or open"
        )
    pair = [common.scalar(read.s).assign_coords(freq_hz=grid), common.scalar(known.s)]
    leakage = None if isolation is None else _leakage(isolation, thru, grid)

    b1 = through[0].nominal.values.T
    if not (spread_of_three(b1) > 1e-6 * np.abs(b1).max(axis=0)).any():
        raise InputError("the terminations coincide: fewer than three of them differ at any frequency")
    with np.errstate(all="ignore"):
        found = [_passive_fixed_points(b1, one.nominal.values.T, pair[0].nominal.values) for one in along]
        squares = np.nan_to_num([np.abs(one.multiplier + 1 / one.multiplier - 2) / 4 for one in found], posinf=0)
        weights = squares / squares.sum(axis=0)
    phase_deg = np.rad2deg(np.arcsin(np.minimum(np.sqrt(squares.sum(axis=0)), 1)))
    if not (phase_deg > 1e-3).any():
        raise InputError("the lines do not differ from the thru at any frequency; is one file given for both?")
    if (phase_deg < LEAST_PHASE_DEG).any():
        warn(
            f"ill-conditioned at {grids.bands(grid, phase_deg < LEAST_PHASE_DEG)}: the line is within "
            f"{LEAST_PHASE_DEG:g} degrees of a multiple of 180; add a line of another length"
        )
    terms = apply(
        solve, through, along, pair, np.zeros(2) if leakage is None else leakage,
        np.array([one.root for one in found]), weights,
        mixes=[LABEL, "wave"], returns=["term"], coords={"term": list(TERMS)},
    )  # fmt: skip
    named = [(line.source, ratios) for line, ratios in zip(lines, of_lines, strict=True)]
    leaks = np.zeros(2) if leakage is None else leakage.nominal.values
    _check_loads(grid, terms.nominal.values, leaks, through, named, phase_deg >= LEAST_PHASE_DEG)
    return Calibration(
        "rtl",
        terms,
        common.identity_of([thru, *lines, *reflect.parts]),
        common.reference_of([known], impedance),
        leakage=leakage,
        diagnostics=xr.DataArray(phase_deg[:, None], {"freq_hz": grid, "diagnostic": ["effective_phase_deg"]}),
    )
