"""Multiline TRL on measurements with uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from calkits import propagation_constant

from ..engine.arithmetic import stack
from ..engine.arrays import Real
from ..engine.errors import InputError, suggestion, warn
from ..engine.propagation import apply
from ..engine.quantity import Quantity, as_quantity
from ..rf import grids
from ..rf.reference import Reference
from ..rf.sparameters import PORTS, SParameters
from . import trl_branches, trl_solver
from .correction import Calibration, at_frequencies, without_switch_terms
from .error_boxes import TERMS, shift_planes
from .trl_branches import LEAST_PHASE_DEG, MOST_MISFIT, Diagnostics

PLANES = ("thru-centre", "thru-ends")
_MOST_LENGTH_ERROR_DEG = 30.0

SwitchTerms = SParameters | tuple[SParameters, SParameters]


@dataclass(frozen=True, eq=False)
class Line:
    """A raw measurement of a line, and its whole length in metres: a number or a quantity."""

    measured: SParameters
    length: Any


@dataclass(frozen=True, eq=False)
class Reflect:
    """A raw measurement of one reflect on both ports.

    `estimate` need only be within 90 degrees at the lowest good frequency. It holds `offset` metres from the thru's
    centre; a negative offset is towards the analyser.
    """

    measured: SParameters
    estimate: complex = -1
    offset: float = 0.0


def multiline_trl(
    lines: Sequence[Line],
    reflects: Sequence[Reflect],
    *,
    ereff: complex,
    switch_terms: SwitchTerms | None = None,
    plane: str = "thru-centre",
    shift: Any = 0.0,
    cutoff_hz: float = 0.0,
) -> Calibration:
    """Calibrate from two or more lines, of which the first is the thru, and one or more reflects.

    ereff, cutoff_hz: a rough estimate of the lines' effective permittivity, and the cutoff if they are waveguides.
    switch_terms: a two-port with the forward term as S21 and the reverse as S12, or (forward, reverse) one-ports.
    plane: "thru-centre" or "thru-ends", by the thru's stated length.
    shift: metres by which to move the planes on towards the device; one value, or one for each port.
    """
    lengths = [_length(line.length, f"the length of {line.measured.source}") for line in lines]
    stated = np.array([length.nominal.item() for length in lengths])
    _check(lines, stated, reflects, ereff, plane)
    grid = lines[0].measured.freq_hz
    switch = _switch_terms(switch_terms, lines[0].measured)
    raw_lines, raw_reflects = (
        [without_switch_terms(one.measured, switch).assign_coords(freq_hz=grid) for one in standards]
        for standards in (lines, reflects)
    )
    with np.errstate(all="ignore"):
        branches, found = trl_branches.choose(
            grid,
            [line.nominal.values for line in raw_lines],
            stated,
            propagation_constant(grid, ereff, cutoff_hz),
            [reflect.nominal.values for reflect in raw_reflects],
            np.array([reflect.estimate for reflect in reflects], complex),
            np.array([reflect.offset for reflect in reflects], float),
        )
    if not (found.phase_deg > 1e-4).any():
        raise InputError("the lines do not differ in phase at any frequency; is one measurement given for all of them?")
    terms, gamma = apply(
        trl_solver.solve, raw_lines, raw_reflects, lengths, branches,
        mixes=PORTS, returns=[("term",), ()], coords={"term": list(TERMS)},
    )  # fmt: skip
    _warn_of(grid, found, np.isfinite(terms.nominal.values).all(axis=-1), reflects)

    shifts = [_length(one, "shift") for one in (shift if isinstance(shift, list | tuple) else (shift, shift))]
    if len(shifts) != 2:
        raise InputError(f"shift has {len(shifts)} values; expected one, or one for each of the two ports")
    inset = stack(shifts, "port", [1, 2]) + (stated[0] / 2 if plane == "thru-centre" else 0.0)
    # The solver's planes are at the thru's true centre, and the user's are set by its stated length.
    move = inset - lengths[0] / 2
    if not _is_zero(move):
        terms = apply(shift_planes, terms, gamma, move, mixes=["term", "port"], returns=["term"])
    figures = {
        "effective_phase_deg": found.phase_deg,
        "misfit": found.misfit,
        "length_error_deg": found.length_error_deg,
    }
    return Calibration(
        method="multiline-trl",
        terms=terms,
        reference=Reference("the characteristic impedance of the lines", plane=_plane_in_words(plane, shifts)),
        gamma=gamma,
        switch_terms=switch,
        inset=None if _is_zero(inset) else inset,
        diagnostics=xr.DataArray(
            np.column_stack(list(figures.values())), {"freq_hz": grid, "diagnostic": list(figures)}
        ),
    )


def _is_zero(value: Quantity) -> bool:
    return not value.mechanisms and not value.nominal.any()


def _length(value: Any, name: str) -> Quantity:
    length = as_quantity(value)
    if length.ndim or length.is_complex or not np.isfinite(length.nominal.item()):
        raise InputError(f"{name} is {length.nominal.values}; expected one real number of metres")
    return length.drop_vars(list(length.coords))


def _plane_in_words(plane: str, shifts: Sequence[Quantity]) -> str:
    words = "the centre of the thru" if plane == "thru-centre" else "the ends of the thru"
    one, two = (shift.nominal.item() * 1e3 for shift in shifts)
    return (
        f"{words}, moved towards the device by {one:g} mm at port 1 and {two:g} mm at port 2" if one or two else words
    )


def _check(lines: Sequence[Line], lengths: Real, reflects: Sequence[Reflect], ereff: complex, plane: str) -> None:
    if len(lines) < 2 or not reflects:
        raise InputError(
            f"found {len(lines)} line(s) and {len(reflects)} reflect(s); TRL needs a thru, another line and a reflect"
        )
    if np.ptp(lengths) <= 1e-12 * np.abs(lengths).max():
        raise InputError(f"the lines all have one length, {lengths[0] * 1e3:g} mm; TRL needs at least two lengths")
    if not np.real(ereff) > 0:
        raise InputError(f"ereff is {ereff}; expected a positive estimate, such as 1 for air")
    if plane not in PLANES:
        raise InputError(f"plane is '{plane}'; {suggestion(str(plane), PLANES)}")
    thru = lines[0].measured
    for measured in [line.measured for line in lines] + [reflect.measured for reflect in reflects]:
        if not isinstance(measured, SParameters):
            raise InputError(f"{measured.source} is a wave table; a TRL standard needs a Touchstone or .w2p file")
        measured._require_ports(2, "a TRL standard")
        grids.check_same(thru.freq_hz, measured.freq_hz, thru.source, measured.source)
    if thru.freq_hz[0] == 0:
        raise InputError(f"{thru.source} starts at 0 Hz, where lines cannot differ; remove that point")
    for reflect in reflects:
        if not abs(reflect.estimate) > 0:
            raise InputError(f"the estimate of {reflect.measured.source} is zero; expected about -1 or +1")


def _switch_terms(given: SwitchTerms | None, thru: SParameters) -> Quantity | None:
    if given is None:
        return None
    if isinstance(given, SParameters):
        given._require_ports(2, "a file of both switch terms")
        terms = [(given["S21"], given.source), (given["S12"], given.source)]
    else:
        for one in given:
            one._require_ports(1, "a file of one switch term")
        terms = [(one["S11"], one.source) for one in given]
    on_grid = [at_frequencies(term, thru.freq_hz, thru.source, source) for term, source in terms]
    return stack(on_grid, "direction", ["forward", "reverse"])


def _warn_of(grid: Real, found: Diagnostics, solved: Any, reflects: Sequence[Reflect]) -> None:
    alike = solved & (found.phase_deg < LEAST_PHASE_DEG)
    problems = [
        (~solved, "there is no solution at {}: a standard's reading there is zero or not a number"),
        (alike, f"ill-conditioned at {{}}: the lines differ in phase by less than {LEAST_PHASE_DEG:g} degrees"),
        (
            solved & ~alike & ~found.good,
            f"unusable at {{}}: the lines do not fit one model (misfit above {MOST_MISFIT:g}), as when a launch "
            "radiates or a second mode propagates. The stated uncertainty does not cover this",
        ),
        (
            found.good & (found.length_error_deg > _MOST_LENGTH_ERROR_DEG),
            f"at {{}} a line's phase is over {_MOST_LENGTH_ERROR_DEG:g} degrees from what its length gives: "
            "check the lengths, which file belongs to which, and ereff",
        ),
    ]
    for chosen, message in problems:
        if chosen.any():
            warn(message.format(grids.bands(grid, chosen)))
    usable = found.good & solved
    for reflect, relative in zip(reflects, found.reflects, strict=True):
        weak = usable & (np.abs(relative * reflect.estimate) < 0.2)
        if weak.any():
            warn(f"the reflect {reflect.measured.source} reflects too little, under 0.2, at {grids.bands(grid, weak)}")
        off = np.abs(np.angle(relative[usable][:3], deg=True))
        if len(off) and off.min() > 60:
            warn(
                f"the reflect {reflect.measured.source} is {off[0]:.0f} degrees from its estimate at "
                f"{grids.hertz(grid[usable][0])}, so the sign of S11 and S22 is in doubt: check `estimate` and `offset`"
            )
