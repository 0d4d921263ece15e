"""The correction that every calibration method gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np
import xarray as xr

from calkits import effective_permittivity

from ..engine import (
    Array,
    Complex,
    InputError,
    Quantity,
    Real,
    Result,
    angle,
    apply,
    digest,
    named_group,
    nearest_root,
    stack,
    stored_as,
    warn,
)
from ..rf import grids, transforms
from ..rf.matrices import Matrix, remove_switch_terms
from ..rf.reference import RELATIVE_WAVES, UNPHASED_WAVES, Reference
from ..rf.sparameters import PORTS, SParameters
from ..rf.transforms import WAVE_AXES
from ..rf.waves import Waves
from . import error_boxes
from .signs import followed_root, transmission_root

_CALIBRATION = "the calibration"
_TIERS = ("tier", "entry")
DOUBTFUL_TIERS = (
    "the sign of the transmission between the tiers at port 1 is in doubt, and with it the harmonics' phases: "
    "give its delay (`tier_delay`), within an eighth of a period"
)


def at_frequencies(value: Quantity, freq_hz: Any, wanted_by: str, grid_of: str) -> Quantity:
    """`value` at exactly these frequencies: an array, which becomes its grid, or a DataArray of any dimensions."""
    positions = grids.locate(np.asarray(freq_hz), value.coords["freq_hz"].values, wanted_by, grid_of)
    if isinstance(freq_hz, xr.DataArray):
        return value.drop_vars("freq_hz").isel(freq_hz=xr.DataArray(positions, dims=freq_hz.dims))
    return value.isel(freq_hz=positions).assign_coords(freq_hz=freq_hz)


def without_switch_terms(raw: SParameters, switch_terms: Quantity | None) -> Quantity:
    if switch_terms is None or raw.switch_free:
        return raw.s
    switch = at_frequencies(switch_terms, raw.freq_hz, raw.source, "the switch terms")
    return apply(remove_switch_terms, raw.s, switch, mixes=[*PORTS, "direction"], returns=PORTS)


def one_port_of(measured: SParameters, port: int) -> SParameters:
    """The reflection at this port of a two-port, or a one-port as it is."""
    if measured.ports == 1:
        return measured
    measured.require_ports(2, "a reflection")
    reference = replace(measured.reference, ohms=measured.reference.ohms[port - 1 : port] or measured.reference.ohms)
    return SParameters.from_arrays(
        measured.freq_hz, measured[f"S{port}{port}"], reference=reference, source=measured.source
    )


def wave_frequencies(waves: Waves) -> xr.DataArray:
    """(state, harmonic), or (harmonic) if one set of error terms serves every state."""
    wanted = xr.DataArray(np.outer(waves.freq_hz, waves.harmonics), dims=("state", "harmonic"))
    return wanted.isel(state=0) if len(np.unique(waves.freq_hz)) == 1 else wanted


def transform_waves(raw: Waves, matrices: Quantity) -> Waves:
    """`matrices` is (freq_hz, port, new_wave, old_wave)."""
    known = matrices.coords["port"].values.tolist()
    if not set(raw.ports) <= set(known):
        raise InputError(f"{raw.source} has the ports {raw.ports}, but the calibration covers {known}")
    chosen = at_frequencies(matrices.sel(port=raw.ports), wave_frequencies(raw), raw.source, _CALIBRATION)
    a, b = apply(error_boxes.correct_waves, raw.a, raw.b, chosen, mixes=WAVE_AXES)
    return replace(raw, a=a, b=b)


def changed_terms(terms: Quantity, matrices: Quantity) -> tuple[Quantity, ...]:
    """The terms for new waves, which are `matrices` (port, new_wave, old_wave) times the old; and the factor on e10."""
    return apply(error_boxes.transformed, terms, matrices, mixes=["term", "port", *WAVE_AXES], returns=[("term",), ()])


def _less_leakage(a: Complex, b: Complex, leakage: Complex) -> tuple[Complex, Complex]:
    source = a[..., :1] * np.array([0, 1])
    return a - leakage[..., :1] * source, b - leakage[..., 1:] * source


def _reciprocal_box(terms: Complex, place: int, nominal: Complex) -> Complex:
    directivity, match, tracking = np.moveaxis(terms, -1, 0)[3 * place : 3 * place + 3]
    through = nearest_root(tracking, nominal)
    return Matrix(directivity, through, through, match).array()


@stored_as("calibration")
@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """An analyser's errors. `correct` removes them from a measurement. Most fields are along `freq_hz`.

    terms: (term), the error terms at the reference planes.
    identity: a digest of the standards' measurements.
    switch_terms: (direction), forward and reverse. switch_free: whether the standards were read with all four waves.
    twelve: (term), what the twelve-term model adds. leakage: (wave), port 2's a and b for each unit of port 1's a.
    gamma, line_impedance: of the lines, if the method finds them.
    inset, fixture: what lies between port 1's connector and its plane: metres of line, or else a matrix on the waves.
    magnitude, phase: the size and the angle in radians of e10, which waves need.
    diagnostics: (diagnostic), figures by which the method judges itself.
    connectors: (term), the nominal terms at the planes where things are connected, if those are others.
    later: (tier, entry), the twelve-term part of later tiers. analyser: the first tier's identity.
    read_ohms: the impedance that the standards' readings state, which for a second tier is that of the first.
    sign_in_doubt: whether that of the transmission between two tiers is, which only a phase calibration feels.
    """

    method: str
    terms: Quantity
    identity: str
    reference: Reference = field(default_factory=Reference)
    ports: tuple[int, ...] = (1, 2)
    switch_terms: Quantity | None = None
    switch_free: bool = False
    twelve: Quantity | None = None
    leakage: Quantity | None = None
    gamma: Quantity | None = None
    line_impedance: Quantity | None = None
    inset: Quantity | None = None
    fixture: Quantity | None = None
    magnitude: Quantity | None = None
    phase: Quantity | None = None
    diagnostics: xr.DataArray | None = None
    connectors: Quantity | None = None
    later: Quantity | None = None
    analyser: str | None = None
    read_ohms: tuple[complex, ...] = ()
    sign_in_doubt: bool = False

    _headline = (("ereff", "re"),)

    @property
    def freq_hz(self) -> Real:
        return self.terms.coords["freq_hz"].values

    def _make_groups(self) -> Iterator[Quantity]:
        if self.gamma is not None:
            yield named_group(self.gamma, [], ["gamma"])
            yield named_group(apply(effective_permittivity, self.gamma.coords["freq_hz"], self.gamma), [], ["ereff"])
        if self.line_impedance is not None:
            yield named_group(self.line_impedance, [], ["line_impedance"])
        for terms in (self.terms, self.twelve):
            if terms is not None:
                yield named_group(terms, ["term"], terms.coords["term"].values.tolist())
        if self.leakage is not None:
            yield named_group(self.leakage, ["wave"], ["leakage_a2", "leakage_b2"])
        if self.magnitude is not None:
            yield named_group(self.magnitude, [], ["wave_scale"])
        if self.phase is not None:
            yield named_group(self.phase * (180 / np.pi), [], ["wave_phase_deg"])

    # Correcting

    @overload
    def correct(self, raw: SParameters, port: int | None = None, *, relative: bool = False) -> SParameters: ...

    @overload
    def correct(self, raw: Waves, port: int | None = None, *, relative: bool = False) -> Waves: ...

    def correct(self, raw: SParameters | Waves, port: int | None = None, *, relative: bool = False) -> Any:
        """Correct S-parameters or waves, measured at any of the calibration's frequencies.

        port: where a one-port was measured. Of a two-port file, only that port's reflection is then used.
        relative: correct waves with no power calibration, so that only their ratios have a meaning.
        """
        if port is not None and not (isinstance(raw, SParameters) and port in self.ports):
            raise InputError(f"{raw.source}: port is {port}; it is for S-parameters, and is one of {list(self.ports)}")
        if isinstance(raw, Waves):
            return self._correct_waves(raw, relative)
        terms = at_frequencies(self.terms, raw.freq_hz, raw.source, _CALIBRATION)
        mixes, reference = [*PORTS, "term"], self.reference
        if raw.ports == 1 or port or len(self.ports) == 1:
            if port is None and raw.ports != len(self.ports):
                warn(f"{raw.source} is taken as a reflection at port {self.ports[0]}; set `port` to say so")
            port = port or self.ports[0]
            place = self.ports.index(port)
            reference = reference.at(reference.ohms[place]) if len(reference.ohms) > 1 else reference
            s = apply(error_boxes.correct_one_port, one_port_of(raw, port).s, terms, place, mixes=mixes, returns=PORTS)
        else:
            s = apply(error_boxes.correct_two_port, self._ratios(raw), terms, mixes=mixes, returns=PORTS)
        return SParameters(s, reference, raw.source, switch_free=True)

    def _ratios(self, raw: SParameters) -> Quantity:
        """A raw two-port, as the error boxes alone would give it."""
        s = self._first_ratios(raw)
        if self.later is None:
            return s
        tiers = at_frequencies(self.later, raw.freq_hz, raw.source, _CALIBRATION)
        return apply(error_boxes.from_later_tiers, s, tiers, mixes=[*PORTS, *_TIERS], returns=PORTS)

    def _first_ratios(self, raw: SParameters) -> Quantity:
        raw.require_ports(2, "a two-port calibration")
        if self.method.startswith("rtl"):
            raise InputError(f"{raw.source}: a one-way bench gives waves, and S-parameters only from two or more loads")
        if self.twelve is not None:
            if raw.switch_free != self.switch_free:
                raise InputError(f"{raw.source} and the thru must both be ratios (Touchstone), or both waves (.w2p)")
            extra = at_frequencies(self.twelve, raw.freq_hz, raw.source, _CALIBRATION)
            return apply(error_boxes.from_twelve_terms, raw.s, extra, mixes=[*PORTS, "term"], returns=PORTS)
        if self.switch_free and not raw.switch_free and self.switch_terms is None:
            warn(f"the standards were read as waves, and {raw.source} as ratios: any switch terms stay in it")
        return without_switch_terms(raw, self.switch_terms)

    def _boxes(self, grid: Real, e10: Any = None, wanted_by: str = "") -> Quantity:
        terms = at_frequencies(self.terms, grid, wanted_by, _CALIBRATION)
        return apply(
            error_boxes.wave_matrices, terms, np.ones(()) if e10 is None else e10,
            mixes=["term"], returns=["port", *WAVE_AXES], coords={"port": list(self.ports)},
        )  # fmt: skip

    def _correct_waves(self, raw: Waves, relative: bool) -> Waves:
        if self.magnitude is None and not relative:
            raise InputError(
                f"{raw.source} holds waves, whose size only a power calibration can fix: add [calibration.power] "
                "(muf.calibrate_power), or set `relative` if their ratios are enough"
            )
        wanted = wave_frequencies(raw)
        grid = self.freq_hz[np.unique(grids.locate(wanted.values, self.freq_hz, raw.source, _CALIBRATION))]
        e10, reference = None, replace(self.reference, waves=RELATIVE_WAVES)
        if self.magnitude is not None and not relative:
            e10, reference = at_frequencies(self.magnitude, grid, raw.source, "the power calibration"), self.reference
            if self.phase is not None:
                e10 = e10 * np.exp(1j * at_frequencies(self.phase, grid, raw.source, "the phase calibration"))
            elif len(raw.harmonics) > 1:
                warn(f"{raw.source} has harmonics, but there is no phase calibration: their phases mean nothing")
                reference = replace(reference, waves=UNPHASED_WAVES)
        if self.leakage is not None and 2 in raw.ports:
            if raw.ports != [1, 2]:
                raise InputError(f"{raw.source} has the ports {raw.ports}; removing the leakage needs ports 1 and 2")
            leakage = at_frequencies(self.leakage, wanted, raw.source, _CALIBRATION)
            a, b = apply(_less_leakage, raw.a, raw.b, leakage, mixes=["port", "wave"], returns=["port"])
            raw = replace(raw, a=a, b=b)
        return replace(transform_waves(raw, self._boxes(grid, e10)), reference=reference)

    # Moving the reference

    def _to_plane(self) -> Quantity | None:
        """The matrix that takes port 1's waves from its connector to its plane."""
        if self.inset is not None and self.gamma is not None:
            return apply(transforms.along_line, self.gamma, self.inset, returns=WAVE_AXES)
        return self.fixture

    def _transformed(self, matrices: Quantity, reference: Reference) -> "Calibration":
        """For new waves, which are `matrices` (port, new_wave, old_wave) times the present ones."""
        terms, factor = changed_terms(self.terms, matrices)
        fixture, before = matrices.isel(port=0).drop_vars("port"), self._to_plane()
        if before is not None:
            fixture = apply(transforms.product, fixture, before, mixes=WAVE_AXES, returns=WAVE_AXES)
        magnitude, phase = self.magnitude, self.phase
        if magnitude is not None:
            magnitude = magnitude * abs(factor.sel(freq_hz=magnitude.coords["freq_hz"].values))
        if phase is not None:
            phase = phase + angle(factor.sel(freq_hz=phase.coords["freq_hz"].values))
        moved = replace(self, terms=terms, reference=reference, inset=None, fixture=fixture)
        return replace(moved, magnitude=magnitude, phase=phase, connectors=self._at_connectors().terms)

    def _at_connectors(self) -> "Calibration":
        """The nominal calibration, at the planes where things are connected."""
        exact: dict[str, Any] = {key: Quantity(value.nominal) for key, value in self._fields().items()}
        return replace(self, **exact | {"terms": exact.get("connectors", exact["terms"])})

    def renormalise(self, impedance: Any) -> "Calibration":
        """The calibration that gives power waves of this impedance: any complex value, or one for each port."""
        reference = self.reference.at(impedance)
        if not self.reference.ohms:
            raise InputError(
                f"cannot renormalise from {self.reference.impedance}, which is no known number; "
                "give a TRL calibration a kit, `line_impedance` or `capacitance`"
            )
        if len(reference.ohms) > len(self.ports):
            raise InputError(f"found {len(reference.ohms)} reference impedances for {len(self.ports)} port(s)")
        old, new = (
            np.broadcast_to(np.array(one.ohms, complex), len(self.ports)) for one in (self.reference, reference)
        )
        matrices = xr.DataArray(transforms.impedance_change(old, new), dims=("port", *WAVE_AXES))
        return self._transformed(Quantity(matrices), reference)

    def deembed(self, port1: SParameters | None = None, port2: SParameters | None = None) -> "Calibration":
        """The calibration at the far side of these fixtures, each with its port 1 towards the analyser."""
        given = {port: fixture for port, fixture in ((1, port1), (2, port2)) if fixture is not None}
        matrices = dict.fromkeys(self.ports, Quantity(xr.DataArray(np.eye(2) + 0j, dims=WAVE_AXES)))
        for port, fixture in given.items():
            if port not in self.ports:
                raise InputError(f"{fixture.source} is for port {port}, which the calibration does not cover")
            matrices[port] = self._through(fixture, self.freq_hz, port)
        names = ", ".join(f"{fixture.source} at port {port}" for port, fixture in given.items())
        reference = replace(self.reference, plane=f"{self.reference.plane}, then beyond {names}")
        return self._transformed(stack(list(matrices.values()), "port"), reference) if given else self

    def _through(self, fixture: SParameters, grid: Real, port: int) -> Quantity:
        fixture.require_ports(2, "a fixture")
        own, other = self.reference.ohms, fixture.reference.ohms
        if own and other and (set(other) != {own[min(self.ports.index(port), len(own) - 1)]} or np.imag(other[0])):
            raise InputError(
                f"{fixture.source} is referred to {fixture.reference.impedance}, and the calibration to "
                f"{self.reference.impedance}; expected one real impedance for both"
            )
        s = at_frequencies(fixture.s, grid, _CALIBRATION, fixture.source)
        return apply(transforms.through_fixture, s, mixes=PORTS, returns=WAVE_AXES)

    def error_box(self, port: int | None = None, delay: float | None = None) -> SParameters:
        """One port's error box as a reciprocal two-port. Of a second tier, that is the adapter, probe or fixture.

        Its port 1 faces the analyser. `delay`, a rough one in seconds, settles the sign of its transmission.
        """
        return self._error_box(port or self.ports[0], delay, "the error box")

    def _error_box(self, port: int, delay: float | None, what: str | None) -> SParameters:
        if port not in self.ports:
            raise InputError(f"port is {port}; the calibration covers {list(self.ports)}")
        place = self.ports.index(port)
        nominal = transmission_root(self.freq_hz, self.terms.nominal.values[:, 3 * place + 2], delay, what)
        s = apply(_reciprocal_box, self.terms, place, nominal, mixes=["term"], returns=PORTS)
        reference = self.reference
        if own := reference.ohms:  # the wave that enters a device's port of Z has left one of conj(Z)
            outer = self.read_ohms or own
            reference = reference.at([outer[min(place, len(outer) - 1)], np.conj(own[min(place, len(own) - 1)])])
        return SParameters.from_arrays(self.freq_hz, s, reference=reference, source=f"the box at port {port}")

    def then(self, second: "Calibration", delay: float | None = None) -> "Calibration":
        """Two tiers as one calibration; `second` was solved from standards that this one had corrected.

        Waves are carried on with what lies between the tiers at port 1 taken as reciprocal; `delay` as in `error_box`.
        """
        if not set(second.ports) <= set(self.ports) or second.leakage is not None:
            raise InputError(
                f"a first tier of the ports {list(self.ports)} cannot carry this {second.method} calibration"
            )
        for part, words in (
            (second.switch_terms, "switch terms"),
            (second.magnitude, "a power calibration"),
            (second.phase, "a phase calibration"),
        ):
            if part is not None:
                raise InputError(f"the second tier has {words}, which only the analyser's own readings can give")
        if second.later is not None:
            raise InputError("the second tier has tiers of its own; join them from the analyser outwards")
        first, grid = self._restricted(second.freq_hz, second.ports), second.freq_hz
        nominal, in_doubt = followed_root(grid, second.terms.nominal.values[:, 2], delay)
        if in_doubt and first.phase is not None:
            warn(DOUBTFUL_TIERS)
        box = apply(_reciprocal_box, second.terms, 0, nominal, mixes=["term"], returns=PORTS)
        e10 = SParameters.from_arrays(grid, box)["S21"]
        both = first._transformed(second._boxes(grid, e10), second.reference)
        later = first.later
        if second.twelve is not None:
            parts = later, first.terms, second.twelve.rename(term="extra")
            later = apply(error_boxes.with_tier, *parts, mixes=[*_TIERS, "term", "extra"], returns=_TIERS)
        return replace(
            both,
            later=later,
            connectors=changed_terms(Quantity(first.terms.nominal), second._at_connectors()._boxes(grid))[0],
            analyser=self.analyser or self.identity,
            sign_in_doubt=self.sign_in_doubt or in_doubt,
            method=f"{self.method}, then {second.method}",
            identity=digest(self.identity, second.identity),
            gamma=second.gamma,
            line_impedance=second.line_impedance,
            diagnostics=second.diagnostics,
        )

    def _restricted(self, grid: Real, ports: tuple[int, ...]) -> "Calibration":
        """At these frequencies and ports alone."""
        grids.locate(grid, self.freq_hz, "the second tier", "the first tier")
        changes: dict[str, Any] = {"diagnostics": None, "ports": ports}
        for name, value in self._fields().items():
            if "freq_hz" in value.dims:
                shared = grid[grids.find(grid, value.coords["freq_hz"].values) >= 0]
                changes[name] = at_frequencies(value, shared, "", "") if len(shared) else None
        if ports != self.ports:
            place = self.ports.index(ports[0])
            for name in {"terms", "connectors"} & set(changes):
                changes[name] = changes[name].isel(term=slice(3 * place, 3 * place + 3))
            changes |= dict.fromkeys(["twelve", "later", "leakage", "switch_terms"])
            if place:  # these are all of port 1
                changes |= dict.fromkeys(["magnitude", "phase", "inset", "fixture"])
        return replace(self, **changes)

    def _port_1_at_connector(self) -> tuple["Calibration", Quantity]:
        """Port 1 alone, at its connector; and the e10 there when that at the plane is 1."""
        if 1 not in self.ports:
            raise InputError("the sensor and the comb sit at port 1, which this calibration does not cover")
        alone, to_plane = self._restricted(self.freq_hz, (1,)), self._to_plane()
        ones: Array = np.ones(len(self.freq_hz))
        terms, e10 = alone.terms, Quantity(xr.DataArray(ones, {"freq_hz": self.freq_hz}))
        if to_plane is not None:
            back = apply(transforms.inverse, to_plane, mixes=WAVE_AXES, returns=WAVE_AXES).expand_dims("port")
            terms, e10 = changed_terms(terms, back)
        return Calibration(self.method, terms, self.identity, ports=(1,)), e10
