"""Multiline TRL on measurements with uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from calkits import planar_impedance, propagation_constant

from ....engine import Complex, InputError, Quantity, Real, apply, as_quantity, normal, stack, suggestion, warn
from ....rf import grids, readings, transforms
from ....rf.reference import Reference
from ....rf.sparameters import PORTS, SParameters
from ....rf.transforms import WAVE_AXES
from ... import standards as common
from ...correction import Calibration, at_frequencies, changed_terms, without_switch_terms
from ...error_boxes import TERMS, shift_planes
from ...kit import KitStandard, along_frequency
from ...signs import gaps
from ...standards import SwitchTerms
from . import branches as trl_branches
from . import lines as trl_lines
from . import solver
from .branches import LEAST_PHASE_DEG, MOST_LENGTH_ERROR_DEG, MOST_MISFIT, Diagnostics
from .lines import Departure

PLANES = ("thru-centre", "thru-ends")
_MOST_MODEL_ERROR_DEG = 5.0
_MOST_WAVELENGTHS = 300  # an air line of 300 mm has 110, at 110 GHz
_MOST_PASSES = 30  # each shrinks the error that a line's nominal departure leaves
_FELT = 1e-3  # a nominal departure, relative to the readings, above which it changes the sensitivities
_SETTLED, _UNSETTLED = 1e-9, 1e-5


@dataclass(frozen=True, eq=False)
class Line:
    """A raw measurement of a line.

    length: its whole length in metres, as a number or a quantity; or a kit's line, with all its dimensions.
    mismatch: the standard uncertainty of each part of (Z - Z0)/(Z + Z0), for its length beyond the thru's.
    """

    measured: SParameters
    length: Any
    mismatch: float = 0.0


@dataclass(frozen=True, eq=False)
class Reflect:
    """A raw measurement of one reflect on both ports.

    `estimate` need only be within 90 degrees at the lowest good frequency. It holds `offset` metres from the thru's
    centre; a negative offset is towards the analyser. `asymmetry` is the standard uncertainty of each part of the
    reflection at each port, as far as the ports differ.
    """

    measured: SParameters
    estimate: complex = -1
    offset: float = 0.0
    asymmetry: float = 0.0


def multiline_trl(
    lines: Sequence[Line],
    reflects: Sequence[Reflect],
    *,
    ereff: complex | None = None,
    switch_terms: SwitchTerms | None = None,
    plane: str = "thru-centre",
    shift: Any = 0.0,
    cutoff_hz: float = 0.0,
    line_impedance: Any = None,
    capacitance: Any = None,
    impedance: float | None = None,
) -> Calibration:
    """Calibrate from two or more lines, of which the first is the thru, and one or more reflects.

    ereff, cutoff_hz: a rough estimate of the lines' effective permittivity, and the cutoff if they are waveguides.
        A kit's coaxial or waveguide lines need neither.
    switch_terms: a two-port with the forward term as S21 and the reverse as S12, or (forward, reverse) one-ports.
    plane: "thru-centre" or "thru-ends", by the thru's stated length.
    shift: metres by which to move the planes on towards the device; one value, or one for each port.
    line_impedance, capacitance: the lines' ohms, or their F/m, unless a kit gives them. The result is then referred
        to `impedance` (the kit's, or 50 ohm); with neither, to the lines' own.
    """
    kit_lines = [line.length for line in lines if isinstance(line.length, KitStandard)]
    trl_lines.check_kinds(kit_lines)
    lengths = [_length(line.length, f"the length of {line.measured.source}") for line in lines]
    stated = np.array([length.nominal.item() for length in lengths])
    _check(lines, stated, reflects, plane)
    if bool(kit_lines) + (line_impedance is not None) + (capacitance is not None) > 1:
        raise InputError("the lines' impedance is given twice; expected one of a kit, line_impedance and capacitance")
    thru = lines[0].measured
    grid, switch = thru.freq_hz, common.switch_terms_on(switch_terms, thru)
    raw_lines, raw_reflects = (
        [without_switch_terms(one.measured, switch).assign_coords(freq_hz=grid) for one in standards]
        for standards in (lines, reflects)
    )
    modelled = trl_lines.modelled_gamma(kit_lines, grid)
    estimate = _estimate(grid, ereff, cutoff_hz) if modelled is None else modelled
    terms, gamma, found = _solve(lines, reflects, raw_lines, raw_reflects, lengths, estimate, modelled)
    _warn_of(grid, found, np.isfinite(terms.nominal.values).all(axis=-1), reflects)
    if modelled is not None:
        _compare_with_kit(grid, np.abs((gamma.nominal.values - modelled).imag) * np.ptp(stated), found.good)
    elif (wavelengths := np.nanmax(estimate.imag) * np.ptp(stated) / (2 * np.pi)) > _MOST_WAVELENGTHS:
        warn(
            f"the lines differ by {np.ptp(stated):g} m, or {wavelengths:.0f} wavelengths: check the lengths' unit. "
            "A number with none is in metres"
        )
    else:
        _check_turns(estimate.imag, gamma.nominal.values.imag * np.ptp(stated), found.good)
    ends = shift_planes(terms.nominal.values, gamma.nominal.values, np.full(2, -stated[0] / 2))

    shifts = [_length(one, "shift") for one in (shift if isinstance(shift, list | tuple) else (shift, shift))]
    if len(shifts) != 2:
        raise InputError(f"shift has {len(shifts)} values; expected one, or one for each of the two ports")
    insets = [one + (stated[0] / 2 if plane == "thru-centre" else 0.0) for one in shifts]
    # The solver's planes are at the thru's true centre, and the user's are set by its stated length.
    move = stack(insets, "port") - lengths[0] / 2
    if not _is_zero(move):
        terms = apply(shift_planes, terms, gamma, move, mixes=["term", "port"], returns=["term"])
    figures = {
        "effective_phase_deg": found.phase_deg,
        "misfit": found.misfit,
        "length_error_deg": found.length_error_deg,
    }
    calibration = Calibration(
        "multiline-trl",
        terms,
        common.identity_of(one.measured for group in (lines, reflects) for one in group),
        Reference("the characteristic impedance of the lines", plane=_plane_in_words(plane, shifts)),
        switch_terms=switch,
        switch_free=thru.switch_free,
        read_ohms=thru.reference.ohms,
        connectors=Quantity(terms.nominal.copy(data=ends)),
        gamma=gamma,
        inset=None if _is_zero(insets[0]) else insets[0],
        diagnostics=xr.DataArray(
            np.column_stack(list(figures.values())), {"freq_hz": grid, "diagnostic": list(figures)}
        ),
    )
    if kit_lines and kit_lines[0].ports.guide is not None:
        return replace(calibration, reference=replace(kit_lines[0].ports.reference, plane=calibration.reference.plane))
    if kit_lines:
        line_impedance = trl_lines.common_impedance(kit_lines, grid, gamma)
        impedance = impedance or kit_lines[0].ports.ohms
    elif capacitance is not None:
        line_impedance = apply(planar_impedance, along_frequency(grid), gamma, as_quantity(capacitance))
    if line_impedance is None and impedance is not None:
        raise InputError(f"referring to {impedance} ohm needs a kit, line_impedance or capacitance")
    return calibration if line_impedance is None else _referred_to(calibration, line_impedance, impedance or 50.0)


def _estimate(grid: Real, ereff: complex | None, cutoff_hz: float) -> Complex:
    if ereff is None or not np.real(ereff) > 0:
        raise InputError(
            f"ereff is {'missing' if ereff is None else ereff}; expected a rough, positive estimate, such as 1 for air"
        )
    return propagation_constant(grid, ereff, cutoff_hz)


def _compare_with_kit(grid: Real, missed: Real, good: Any) -> None:
    """Two lines fit any gamma, so only the kit's own can show that they are not the kit's."""
    missed = np.rad2deg(missed)
    if (off := good & (missed > _MOST_MODEL_ERROR_DEG)).any():
        warn(
            f"at {grids.bands(grid, off)} the lines differ in phase by up to {missed[off].max():.0f} degrees more or "
            "less than the kit's dimensions give: are these the kit's lines? The uncertainty does not cover this"
        )


def _check_turns(estimate: Real, phase: Real, good: Any) -> None:
    """The lines' phase difference is known only up to half turns, but it must vanish where the estimate does."""
    good = good & np.isfinite(phase)
    if good.sum() < 4:
        return
    x, y = estimate[good], phase[good]
    half = len(x) // 2
    slope = np.median((y[-half:] - y[:half]) / (x[-half:] - x[:half]))
    rest = y - slope * x
    if abs(np.median(rest)) > 0.75 * np.pi or np.ptp(np.percentile(rest, [5, 95])) > 0.6 * np.pi:
        warn(
            "the lines' phase is far from proportional to its estimate, so gamma may be wrong by whole turns, and with "
            "it any moved plane and any impedance from a capacitance: give a closer `ereff`, or a waveguide's `cutoff`"
        )


def _error_of(measured: SParameters, what: str, origin: str, u: float, shape: tuple[int, ...] = ()) -> Quantity:
    name = f"{PurePath(measured.source).stem} {what}"
    return normal(name, np.zeros(shape, complex), u, origin=origin, id=f"{what}:{readings.content_digest(measured)}")


def _departures(lines: Sequence[Line], stated: Real, gamma: Complex) -> list[list[Departure]]:
    grid = lines[0].measured.freq_hz
    kit_lines = [line.length for line in lines if isinstance(line.length, KitStandard)]
    of_kit = iter(trl_lines.of_kit(kit_lines, grid, gamma, stated[0]) if kit_lines else ())
    found = [[next(of_kit)] if isinstance(line.length, KitStandard) else [] for line in lines]
    for line, departures, extra in zip(lines, found, stated - stated[0], strict=True):
        if line.mismatch and extra:
            g = _error_of(line.measured, "mismatch", "line mismatch", line.mismatch)
            departures.append(trl_lines.of_mismatch(g, grid, gamma, extra))
    return found


def _idealised(lines: list[Quantity], departures: list[list[Departure]], gamma: Complex, terms: Any) -> list[Quantity]:
    found = []
    for raw, own in zip(lines, departures, strict=True):
        for one in own:
            operands = raw, one.actual, one.length, one.lead, gamma, terms
            raw = apply(trl_lines.idealised, *operands, mixes=[*PORTS, "term"], returns=PORTS)
        found.append(raw)
    return found


def _solve(
    lines: Sequence[Line],
    reflects: Sequence[Reflect],
    raw_lines: list[Quantity],
    raw_reflects: list[Quantity],
    lengths: list[Quantity],
    estimate: Complex,
    modelled: Complex | None,
) -> tuple[Quantity, Quantity, Diagnostics]:
    """The terms at the thru's centre, and gamma."""
    grid, stated = lines[0].measured.freq_hz, np.array([length.nominal.item() for length in lengths])
    seen = [reflect.nominal.values for reflect in raw_reflects]
    estimates, offsets = (
        np.array([one.estimate for one in reflects], complex),
        np.array([one.offset for one in reflects]),
    )
    passes = _MOST_PASSES if any(isinstance(line.length, KitStandard) for line in lines) else 1
    ideal, largest = raw_lines, 0.0
    departures: list[list[Departure]] = []
    for _ in range(passes):
        with np.errstate(all="ignore"):
            nominal = [line.nominal.values for line in ideal]
            branches, found = trl_branches.choose(grid, nominal, stated, estimate, seen, estimates, offsets)
            terms, gamma = solver.solve(nominal, seen, list(stated), [None] * len(seen), branches)
        if not (found.phase_deg > 1e-4).any():
            raise InputError(
                "the lines do not differ in phase at any frequency; is one measurement given for all of them?"
            )
        # A long thru would magnify the measured gamma's errors, so a kit's own places the departures, if it has one.
        along = gamma if modelled is None else modelled
        departures = departures if departures and modelled is not None else _departures(lines, stated, along)
        ideal = _idealised(raw_lines, departures, along, terms)
        with np.errstate(all="ignore"):
            steps = np.abs(np.array([line.nominal.values for line in ideal]) - nominal).max(axis=(0, 2, 3))
            moving = np.where(found.good, steps / np.abs(nominal).max(axis=(0, 2, 3)), 0)
        largest = max(largest, np.nanmax(moving, initial=0))
        if not (moving > _SETTLED).any():
            break
    if (moving > _UNSETTLED).any():
        warn(
            f"at {grids.bands(grid, moving > _UNSETTLED)} the kit's lines differ too much from one another to be "
            "corrected for. The uncertainty does not cover this"
        )
    asymmetries = []
    for reflect, at_port_2 in zip(reflects, branches.reflects, strict=True):
        if reflect.asymmetry:
            errors = _error_of(reflect.measured, "asymmetry", "reflect asymmetry", reflect.asymmetry, (2,))
            value = along_frequency(grid).copy(data=at_port_2 / (terms[:, 5] - terms[:, 4] * terms[:, 3]))  # b G over b
            asymmetries.append((errors[1] + value) / (errors[0] + value))
        else:
            asymmetries.append(None)

    def solve(ideal: list[Quantity]) -> Any:
        operands = ideal, raw_reflects, lengths, asymmetries, branches
        return apply(solver.solve, *operands, mixes=PORTS, returns=[("term",), ()], coords={"term": list(TERMS)})

    solved = solve(ideal)
    if largest > _FELT:  # the boxes through which the departures are taken out are uncertain too
        solved = solve(_idealised(raw_lines, departures, along, solved[0]))
    return solved[0], solved[1], found


def _referred_to(calibration: Calibration, line_impedance: Any, ohms: float) -> Calibration:
    """From the lines' travelling waves to the power waves of `ohms`, at the planes and at the connector alike."""
    own = as_quantity(line_impedance)
    own = at_frequencies(own, calibration.freq_hz, "the lines", "line_impedance") if own.ndim else own
    if not (own.nominal.real > 0).any():
        raise InputError(
            f"the lines' impedance is {own.nominal.values.ravel()[0]:.4g} ohm; expected a positive real part"
        )
    own = own + xr.zeros_like(along_frequency(calibration.freq_hz)) + 0j
    change = apply(transforms.from_travelling, own, np.array(ohms + 0j), returns=WAVE_AXES)
    found = calibration._transformed(stack([change, change], "port"), calibration.reference.at(ohms))
    fixture = None
    if calibration.inset is not None:
        back = apply(transforms.inverse, change, mixes=WAVE_AXES, returns=WAVE_AXES)
        fixture = apply(transforms.product, found.fixture, back, mixes=WAVE_AXES, returns=WAVE_AXES)
    assert found.connectors is not None
    exact = Quantity(stack([change, change], "port").nominal)
    return replace(found, fixture=fixture, line_impedance=own, connectors=changed_terms(found.connectors, exact)[0])


def _is_zero(value: Quantity) -> bool:
    return not value.mechanisms and not value.nominal.any()


def _length(value: Any, name: str) -> Quantity:
    length = value.parameters["length"] if isinstance(value, KitStandard) else as_quantity(value)
    if length.ndim or length.is_complex or not np.isfinite(length.nominal.item()):
        raise InputError(f"{name} is {length.nominal.values}; expected one real number of metres")
    return length.drop_vars(list(length.coords))


def _plane_in_words(plane: str, shifts: Sequence[Quantity]) -> str:
    words = "the centre of the thru" if plane == "thru-centre" else "the ends of the thru"
    one, two = (shift.nominal.item() * 1e3 for shift in shifts)
    return (
        f"{words}, moved towards the device by {one:g} mm at port 1 and {two:g} mm at port 2" if one or two else words
    )


def _check(lines: Sequence[Line], lengths: Real, reflects: Sequence[Reflect], plane: str) -> None:
    if len(lines) < 2 or not reflects:
        raise InputError(
            f"found {len(lines)} line(s) and {len(reflects)} reflect(s); TRL needs a thru, another line and a reflect"
        )
    if np.ptp(lengths) <= 1e-12 * np.abs(lengths).max():
        raise InputError(f"the lines all have one length, {lengths[0] * 1e3:g} mm; TRL needs at least two lengths")
    if plane not in PLANES:
        raise InputError(f"plane is '{plane}'; {suggestion(str(plane), PLANES)}")
    thru = lines[0].measured
    for measured in [line.measured for line in lines] + [reflect.measured for reflect in reflects]:
        if not isinstance(measured, SParameters):
            raise InputError(f"{measured.source} is a wave table; a TRL standard needs a Touchstone or .w2p file")
        measured.require_ports(2, "a TRL standard")
        grids.check_same(thru.freq_hz, measured.freq_hz, thru.source, measured.source)
    if thru.freq_hz[0] == 0:
        raise InputError(f"{thru.source} starts at 0 Hz, where lines cannot differ; remove that point")
    for reflect in reflects:
        if not abs(reflect.estimate) > 0:
            raise InputError(f"the estimate of {reflect.measured.source} is zero; expected about -1 or +1")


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
            found.good & (found.length_error_deg > MOST_LENGTH_ERROR_DEG),
            f"at {{}} a line's phase is over {MOST_LENGTH_ERROR_DEG:g} degrees from what its length gives: "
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
        turned = gaps(grid[usable]) & (np.abs(np.angle(relative[usable][1:] / relative[usable][:-1], deg=True)) > 60)
        if turned.any():
            warn(
                f"the reflect {reflect.measured.source} turns by over 60 degrees more than its `offset` gives, across "
                f"the gap below {grids.hertz(grid[usable][1:][turned][0])}. From there the sign of S11 and S22 is in "
                "doubt: give a closer `offset`"
            )
        off = np.abs(np.angle(relative[usable][:3], deg=True))
        if len(off) and off.min() > 60:
            warn(
                f"the reflect {reflect.measured.source} is {off[0]:.0f} degrees from its estimate at "
                f"{grids.hertz(grid[usable][0])}, so the sign of S11 and S22 is in doubt: check `estimate` and `offset`"
            )
