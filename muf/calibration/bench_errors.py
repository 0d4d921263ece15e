"""Errors of the bench that no calibration removes: connections, cables, noise, nonlinearity and drift.

Each is added to a raw measurement. Those of one connection are identified by that measurement's content, so they are
drawn afresh for each, and alike wherever it is used. Nonlinearity and drift are common to a calibration's measurements.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..engine import (
    Array,
    Complex,
    InputError,
    Quantity,
    Real,
    Term,
    apply,
    digest,
    fields_of,
    from_term,
    normal,
    stack,
    suggestion,
    terms_of,
)
from ..rf import grids, readings, transforms
from ..rf.matrices import Matrix
from ..rf.sparameters import PORTS, SParameters
from ..rf.transforms import WAVE_AXES
from ..rf.waves import Waves
from .correction import Calibration, at_frequencies, transform_waves, wave_frequencies
from .kit import along_frequency

REPEATS = ("connections", "sweeps")
_NEPERS, _RADIANS = np.log(10) / 20, np.pi / 180
Raw = TypeVar("Raw", SParameters, Waves)


@dataclass(frozen=True, eq=False)
class Joint:
    """A random near-thru at each of `ports`, the same at all frequencies but for its scale.

    reflection: the standard uncertainty of each part of each of its two reflections.
    gain_db, phase_deg: those of its reciprocal transmission.
    at_hz: the frequency at which they hold, if they grow in proportion to frequency.
    measured: instead of those, raw repeats of a thru that was reconnected, or its cable moved, between sweeps.
    """

    reflection: float = 0.0
    gain_db: float = 0.0
    phase_deg: float = 0.0
    at_hz: float | None = None
    ports: Sequence[int] = (1, 2)
    measured: SParameters | None = None


@dataclass(frozen=True, eq=False)
class Receivers:
    """Standard uncertainties of the receivers, in the units of the raw readings.

    noise_floor: added to each part of each reading. trace_noise_db, trace_noise_deg: of each reading's size and phase.
    compression_db, compression_deg: each receiver's error at a reading of `full_scale`, proportional to its power.
    linearity_db: each receiver's error for each 10 dB below `full_scale`.
    """

    noise_floor: float = 0.0
    trace_noise_db: float = 0.0
    trace_noise_deg: float = 0.0
    compression_db: float = 0.0
    compression_deg: float = 0.0
    linearity_db: float = 0.0
    full_scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Bench:
    """The errors of a bench. Calibrate once, `apply` them to every raw measurement, and calibrate again.

    connector, cable: drawn afresh for each connection. drift: the change in one hour since the calibration.
    repeats: what a measurement's repeats are: "connections", whose scatter holds the connector's and the cable's
        errors already, or "sweeps". Either kind holds the noise.
    serial: the analyser's, which correlates its nonlinearity between calibrations.
    """

    connector: Joint | None = None
    cable: Joint | None = None
    drift: Joint | None = None
    receivers: Receivers | None = None
    repeats: str = "connections"
    serial: str | None = None

    def apply(
        self,
        raw: Raw,
        calibration: Calibration,
        *,
        hours: float = 0.0,
        port: int | None = None,
        name: str | None = None,
    ) -> Raw:
        """`raw` with the bench's uncertainties, and the same nominal value.

        calibration: only its nominal error boxes are used. hours: since the calibration; 0 for its own standards.
        port: where a one-port was measured. name: what budgets call the measurement.
        """
        if self.repeats not in REPEATS:
            raise InputError(f"repeats is '{self.repeats}'; {suggestion(self.repeats, REPEATS)}")
        exact = calibration._at_connectors()
        content, name = readings.content_digest(raw), name or raw.source
        repeated = any(
            one.origin == readings.REPEATABILITY for value in fields_of(raw).values() for one in value.mechanisms
        )
        ports = raw.ports if isinstance(raw, Waves) else [port or exact.ports[0]] if raw.ports == 1 else [1, 2]
        uses = [(self.drift, "drift", "drift", calibration.identity, hours)] if hours else []
        if not (repeated and self.repeats == "connections"):
            uses.append((self.connector, f"{name} connection", "connection repeatability", content, 1.0))
            uses.append((self.cable, f"{name} cable", "cable flexure", content, 1.0))
        wanted = wave_frequencies(raw).values if isinstance(raw, Waves) else raw.freq_hz
        grid = exact.freq_hz[np.unique(grids.locate(wanted, exact.freq_hz, raw.source, "the calibration"))]
        changes: list[Any] = [[] for _ in ports]
        for joint, label, origin, identity, scale in uses:
            for at, found in zip(ports, changes, strict=True):
                if joint and at in joint.ports and at in exact.ports:
                    naming = f"{label} {at}", origin, f"{origin} {at}:{identity}"
                    found.append(scale * _deviation(joint, exact, grid, at, *naming))
        if any(changes):
            raw = _through_joints(raw, exact, grid, ports, changes)
        if self.receivers:
            noise = None if repeated else (name, content)
            analyser = self.serial or calibration.analyser or calibration.identity
            raw = _through_receivers(raw, self.receivers, ports, noise, analyser)
        return raw


def _deviation(
    joint: Joint, exact: Calibration, grid: Real, port: int, name: str, origin: str, identity: str
) -> Quantity:
    """(freq_hz, part): the near-thru's two reflections, and its transmission less 1."""
    if joint.measured is not None:
        return _like_repeats(joint.measured, exact, grid, port, name, origin, identity)
    reflections = normal(
        f"{name} reflection", np.zeros(2, complex), joint.reflection, origin=origin, id=f"{identity}:r"
    )
    sizes = np.array([joint.gain_db * _NEPERS, joint.phase_deg * _RADIANS])
    passing = normal(f"{name} transmission", np.zeros(2), sizes, origin=origin, id=f"{identity}:t")
    parts = [*(reflections if joint.reflection else (0j, 0j)), passing[0] + 1j * passing[1] if sizes.any() else 0j]
    frequency = along_frequency(grid)
    return stack(parts, "joint") * (frequency / joint.at_hz if joint.at_hz else xr.ones_like(frequency))


def _like_repeats(
    measured: SParameters, exact: Calibration, grid: Real, port: int, name: str, origin: str, identity: str
) -> Quantity:
    """One more draw from the scatter that the repeats of a thru show, with its correlation across frequency."""
    key = next((one.id for one in measured.s.mechanisms if one.origin == readings.REPEATABILITY), None)
    if key is None or measured.ports != 2:
        raise InputError(f"{measured.source}: expected two or more repeats of a two-port thru")
    if exact.method.startswith("rtl") or len(exact.ports) < 2:
        raise InputError(f"{measured.source} cannot be corrected by a {exact.method} calibration; give a specification")
    thru = exact.correct(measured)
    near, far = (thru["S11"], thru["S22"]) if port == 1 else (thru["S22"], thru["S11"])
    forward, reverse = thru["S21"].nominal, thru["S12"].nominal  # the far reflection is seen through the thru
    parts = stack([near, far / (forward * reverse), thru["S21"] / forward], "joint")
    parts = at_frequencies(parts, grid, "the measurement", measured.source)
    term = terms_of(parts)[key]
    single = np.sqrt(term.mechanism.count + 1)  # one connection, and not the mean of all
    mechanism = replace(
        term.mechanism, id=identity, name=name, origin=origin, size=term.mechanism.size * single, definition=digest(key)
    )
    return from_term(xr.zeros_like(parts.nominal), Term(mechanism, term.variables, term.vectors * single))


def _as_read(box: Complex, deviation: Complex) -> Complex:
    """The near-thru's action on the waves at the device, as a matrix on the waves that were read."""
    passing = np.exp(deviation[..., 2])
    joint = Matrix(deviation[..., 0], passing, passing, deviation[..., 1]).array()
    return transforms.product(transforms.inverse(box), transforms.through_fixture(joint), box)


def _changed_ratios(raw: Complex, matrices: Complex, switch: Array) -> Complex:
    """Change the waves behind raw ratios, and leave the switch terms in them."""
    if raw.shape[-1] == 1:
        return transforms.transform_network(raw, matrices)
    s, forward, reverse = Matrix.from_array(raw), switch[..., 0], switch[..., 1]
    free = s.over(Matrix(np.ones(()), reverse * s.m12, forward * s.m21, np.ones(())))
    s = Matrix.from_array(transforms.transform_network(free.array(), matrices))
    s21, s12 = s.m21 / (1 - s.m22 * forward), s.m12 / (1 - s.m11 * reverse)
    return Matrix(s.m11 + s.m12 * forward * s21, s12, s21, s.m22 + s.m21 * reverse * s12).array()


def _through_joints(raw: Raw, exact: Calibration, grid: Real, ports: list[int], changes: list[list[Quantity]]) -> Raw:
    boxes, unchanged = exact._boxes(grid), Quantity(xr.DataArray(np.eye(2) + 0j, dims=WAVE_AXES))
    each = [
        apply(
            _as_read,
            boxes.sel(port=port).drop_vars("port"),
            sum(found[1:], found[0]),
            mixes=[*WAVE_AXES, "joint"],
            returns=WAVE_AXES,
        )
        if found
        else unchanged
        for port, found in zip(ports, changes, strict=True)
    ]
    matrices = stack(each, "port", ports)
    if isinstance(raw, Waves):
        return transform_waves(raw, matrices)
    switch = None if raw.switch_free else exact.switch_terms
    if exact.twelve is not None:
        switch = exact.twelve.isel(term=slice(2, 4)).drop_vars("term").rename(term="direction")
    terms = np.zeros(2) if switch is None else at_frequencies(switch, raw.freq_hz, raw.source, "the calibration")
    matrices = matrices.assign_coords(freq_hz=raw.freq_hz)
    mixes = [*PORTS, "port", *WAVE_AXES, "direction"]
    return replace(raw, s=apply(_changed_ratios, raw.s, matrices, terms, mixes=mixes, returns=PORTS))


def _through_receivers(
    raw: Raw, spec: Receivers, ports: list[int], noise: tuple[str, str] | None, analyser: str
) -> Raw:
    """A ratio is taken as its test receiver's reading, since the reference receiver's level does not change."""
    if not spec.full_scale > 0:
        raise InputError(f"full_scale is {spec.full_scale}; expected the positive size of a reading")
    changed = {}
    fields = {"s": ("b", "to_port")} if isinstance(raw, SParameters) else {"a": ("a", "port"), "b": ("b", "port")}
    for field, (wave, dim) in fields.items():
        value = getattr(raw, field)
        zero = xr.zeros_like(value.nominal, dtype=float)
        power = abs(value.nominal / spec.full_scale) ** 2
        level = np.log10(power.where(power > 0, 1))
        errors = []
        for key, unit, shape in (
            ("compression_db", _NEPERS, power),
            ("compression_deg", 1j * _RADIANS, power),
            ("linearity_db", _NEPERS, level),
        ):
            if u := getattr(spec, key):
                names = [f"receiver {wave}{port} {key}" for port in ports]
                each = [normal(one, 0, u, origin="receiver nonlinearity", id=f"{one}:{analyser}") for one in names]
                errors.append(stack(each, dim) * (unit * shape))
        for key, unit in (("trace_noise_db", _NEPERS), ("trace_noise_deg", 1j * _RADIANS)) if noise else ():
            if noise and (u := getattr(spec, key)):
                identity = f"{key} {field}:{noise[1]}"
                errors.append(unit * normal(f"{noise[0]} {key} ({field})", zero, u, origin="trace noise", id=identity))
        if errors:
            value = value * np.exp(sum(errors[1:], errors[0]))
        if noise and spec.noise_floor:
            identity = f"noise floor {field}:{noise[1]}"
            value = value + normal(
                f"{noise[0]} noise floor ({field})", zero + 0j, spec.noise_floor, origin="noise floor", id=identity
            )
        changed[field] = value
    return replace(raw, **changed)
