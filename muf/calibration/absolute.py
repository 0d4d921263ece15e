"""Power and phase calibration: the one complex factor per frequency that ratios leave open.

The sensor and the comb generator sit at the connector of port 1, wherever the reference planes are.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calkits import instruments, lines

from ..engine import Complex, InputError, Quantity, Real, angle, apply, as_quantity, suggestion, warn
from ..rf import grids, transforms
from ..rf.sparameters import PORTS, SParameters
from ..rf.waves import Waves
from . import standards as common
from .correction import DOUBTFUL_TIERS, Calibration, at_frequencies, transform_waves
from .error_boxes import correct_waves
from .kit import Adapter, Comb, Meter, adapter_at
from .methods.one_port import one_port
from .standards import Standard

READINGS = ("incident", "absorbed")


def _at_sensor(a: Complex, b: Complex, adapter: Complex, gamma: Complex | None) -> tuple[Complex, Complex]:
    """The waves behind an adapter: from the sensor's known reflection, or else from the one measured through it."""
    if gamma is None:
        return correct_waves(a, b, transforms.through_fixture(adapter))
    incident = a * instruments.passed_on(adapter, gamma)
    return incident, gamma * incident


def _magnitude(a: Complex, b: Complex, watts: Real, absorbed: bool) -> Real:
    return np.sqrt(watts / (np.abs(a) ** 2 - (np.abs(b) ** 2 if absorbed else 0)))


def _sent_over_seen(a: Complex, b: Complex, phase_deg: Real, gamma: Complex, adapter: Complex | None) -> Complex:
    """The comb sends b = bg + gamma a. Nothing divides by the source's wave, which is off."""
    sent = np.exp(1j * np.deg2rad(phase_deg))
    if adapter is not None:
        sent, gamma = sent * instruments.passed_back(adapter, gamma), lines.terminated(adapter, gamma)
    return sent / (b - gamma * a)


def calibrate_power(
    calibration: Calibration,
    measured: Waves,
    power_dbm: Any,
    *,
    reading_is: str,
    factor: Any = 1.0,
    meter: Meter | None = None,
    adapter: Adapter | None = None,
) -> Calibration:
    """Add a power calibration, from raw waves with the sensor on port 1 and the meter's readings along `freq_hz`.

    reading_is: "incident" if the meter has applied its calibration factor, "absorbed" if it reads what it takes in.
    factor: true power over reading; a scalar, or along `freq_hz`. meter: a kit's, with all its terms.
    adapter: a two-port between the connector and the sensor, such as `find_path` gives; by default the meter's own.
    """
    if reading_is not in READINGS:
        raise InputError(f"reading_is is '{reading_is}'; {suggestion(str(reading_is), READINGS)}")
    a, b = _port_1(calibration, measured, "power")
    grid, meter = a.coords["freq_hz"].values, meter or Meter()
    readings = _on_grid(power_dbm, grid, measured.source, "the power readings")
    factor = _on_grid(factor, grid, measured.source, "the meter's factor")
    if factor.is_complex or not (factor.nominal > 0).all():
        raise InputError(f"the meter's factor is {factor.nominal.values}; expected a positive ratio of powers")
    if readings.dims != ("freq_hz",):
        raise InputError("the power readings are one number; expected one for each frequency, along 'freq_hz'")
    if adapter := adapter or meter.adapter:
        gamma = None if meter.gamma is None else _on_grid(meter.gamma, grid, measured.source, "the sensor's reflection")
        a, b = apply(_at_sensor, a, b, adapter_at(adapter, grid, measured.source), gamma, mixes=PORTS)
    magnitude = apply(_magnitude, a, b, meter.watts(readings) * factor, reading_is == "absorbed")
    _check_finite(magnitude, a, f"{measured.source} shows no power going into the sensor")
    return replace(calibration, magnitude=magnitude)


def calibrate_phase(
    calibration: Calibration, measured: Waves, comb: Comb, *, adapter: Adapter | None = None
) -> Calibration:
    """Add a phase calibration, from raw waves with the comb generator on port 1, or behind `adapter`."""
    a, b = _port_1(calibration, measured, "phase")
    grid, adapter = a.coords["freq_hz"].values, adapter or comb.adapter
    phase_deg, gamma = (_on_grid(one, grid, measured.source, comb.source) for one in (comb.phase_deg, comb.gamma))
    between = adapter_at(adapter, grid, measured.source) if adapter else None
    ratio = apply(_sent_over_seen, a, b, phase_deg, gamma, between, mixes=PORTS)
    _check_finite(ratio, b, f"{measured.source} shows no wave coming from the comb")
    if calibration.sign_in_doubt:
        warn(DOUBTFUL_TIERS)
    return replace(calibration, phase=angle(ratio))


def find_path(calibration: Calibration, standards: Sequence[Standard], *, delay: float | None = None) -> SParameters:
    """The reciprocal path from port 1's connector to where three or more reflection standards were measured.

    The sign of its transmission, which a sensor does not feel but a comb does, is settled as in `unknown_thru`.
    """
    connector = calibration._port_1_at_connector()[0]
    corrected = [Standard(connector.correct(common.reflection(one.measured, 1)), one.definition) for one in standards]
    return replace(one_port(corrected)._error_box(1, delay, None if delay is None else "the path"), source="the path")


def _on_grid(value: Any, grid: Real, wanted_by: str, name: str) -> Quantity:
    value = as_quantity(value)
    if not value.ndim:
        return value
    if value.dims != ("freq_hz",) or "freq_hz" not in value.coords:
        raise InputError(f"{name}: found the dimensions {value.dims}; expected one, 'freq_hz', with its coordinate")
    grids.check_rising(value.coords["freq_hz"].values, name)
    return at_frequencies(value, grid, wanted_by, name)


def _check_finite(value: Quantity, wave: Quantity, problem: str) -> None:
    bad = ~np.isfinite(value.nominal.values) & np.isfinite(wave.nominal.values)
    if bad.any():
        raise InputError(f"{problem} at {grids.bands(value.coords['freq_hz'].values, bad)}")


def _port_1(calibration: Calibration, measured: Waves, step: str) -> tuple[Quantity, Quantity]:
    """Port 1's waves at the connector, along frequency, if e10 at the plane is 1."""
    if not isinstance(measured, Waves) or 1 not in measured.ports:
        raise InputError(f"{measured.source}: the {step} calibration needs a wave table with rows for port 1")
    harmonics = measured.harmonics[:1] if step == "power" else measured.harmonics
    a, b = (wave.sel(port=[1], harmonic=harmonics) for wave in (measured.a, measured.b))
    connector, e10 = calibration._port_1_at_connector()
    found = transform_waves(replace(measured, a=a, b=b), connector._boxes(connector.freq_hz, e10))
    a, b = (common.by_frequency(measured, wave, calibration.freq_hz) for wave in (found.a, found.b))
    return a, b
