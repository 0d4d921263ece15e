"""Power and phase calibration: the one complex factor per frequency that ratios leave open.

The sensor and the comb generator sit at the connector of port 1, wherever the reference planes are.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..engine.arithmetic import angle
from ..engine.arrays import Complex, Real
from ..engine.errors import InputError, suggestion
from ..engine.propagation import apply
from ..engine.quantity import Quantity, as_quantity
from ..rf import grids
from ..rf.waves import Waves
from .correction import Calibration, at_frequencies

READINGS = ("incident", "absorbed")


@dataclass(frozen=True, eq=False)
class Comb:
    """A comb generator: the phase of the wave that it sends into a match, and its reflection, along `freq_hz`."""

    phase_deg: Quantity
    gamma: Quantity
    source: str = "the comb's reference"


def _magnitude(a: Complex, b: Complex, power_dbm: Real, factor: Real, absorbed: bool) -> Real:
    seen = np.abs(a) ** 2 - (np.abs(b) ** 2 if absorbed else 0)
    return np.sqrt(factor * 1e-3 * 10 ** (power_dbm / 10) / seen)


def _sent_over_seen(a: Complex, b: Complex, phase_deg: Real, gamma: Complex) -> Complex:
    """The comb sends b = bg + gamma a. Nothing divides by the source's wave, which is off."""
    return np.exp(1j * np.deg2rad(phase_deg)) / (b - gamma * a)


def calibrate_power(
    calibration: Calibration, measured: Waves, power_dbm: Any, *, reading_is: str, factor: Any = 1.0
) -> Calibration:
    """Add a power calibration, from raw waves with the sensor on port 1 and the meter's readings along `freq_hz`.

    reading_is: "incident" if the meter has applied its calibration factor, "absorbed" if it reads what it takes in.
    factor: true power over reading; a scalar, or along `freq_hz`.
    """
    if reading_is not in READINGS:
        raise InputError(f"reading_is is '{reading_is}'; {suggestion(str(reading_is), READINGS)}")
    a, b = _port_1(calibration, measured, measured.harmonics[:1], "power")
    grid = a.coords["freq_hz"].values
    readings = _on_grid(power_dbm, grid, measured.source, "the power readings")
    factor = as_quantity(factor)
    factor = _on_grid(factor, grid, measured.source, "the meter's factor") if factor.ndim else factor
    if factor.is_complex or not (factor.nominal > 0).all():
        raise InputError(f"the meter's factor is {factor.nominal.values}; expected a positive ratio of powers")
    magnitude = apply(_magnitude, a, b, readings, factor, reading_is == "absorbed")
    _check_finite(magnitude, a, f"{measured.source} shows no power going into the sensor")
    return replace(calibration, magnitude=magnitude)


def calibrate_phase(calibration: Calibration, measured: Waves, comb: Comb) -> Calibration:
    """Add a phase calibration, from raw waves with the comb generator on port 1."""
    a, b = _port_1(calibration, measured, measured.harmonics, "phase")
    grid = a.coords["freq_hz"].values
    phase_deg, gamma = (_on_grid(one, grid, measured.source, comb.source) for one in (comb.phase_deg, comb.gamma))
    ratio = apply(_sent_over_seen, a, b, phase_deg, gamma)
    _check_finite(ratio, b, f"{measured.source} shows no wave coming from the comb")
    return replace(calibration, phase=angle(ratio))


def _on_grid(value: Any, grid: Real, wanted_by: str, name: str) -> Quantity:
    value = as_quantity(value)
    if value.dims != ("freq_hz",) or "freq_hz" not in value.coords:
        raise InputError(f"{name}: found the dimensions {value.dims}; expected one, 'freq_hz', with its coordinate")
    grids.check_rising(value.coords["freq_hz"].values, name)
    return at_frequencies(value, grid, wanted_by, name)


def _check_finite(value: Quantity, wave: Quantity, problem: str) -> None:
    bad = ~np.isfinite(value.nominal.values) & np.isfinite(wave.nominal.values)
    if bad.any():
        raise InputError(f"{problem} at {grids.bands(value.coords['freq_hz'].values, bad)}")


def _port_1(calibration: Calibration, measured: Waves, harmonics: list[int], step: str) -> tuple[Quantity, Quantity]:
    """Port 1's waves at the connector, along frequency."""
    if not isinstance(measured, Waves) or 1 not in measured.ports:
        raise InputError(f"{measured.source}: the {step} calibration needs a wave table with rows for port 1")
    a, b = (wave.sel(port=[1], harmonic=harmonics) for wave in (measured.a, measured.b))
    wanted = np.outer(measured.freq_hz, harmonics)
    positions = grids.locate(wanted, calibration.freq_hz, measured.source, "the calibration").ravel()
    order = np.argsort(positions)
    grid = calibration.freq_hz[positions[order]]
    if (np.diff(grid) == 0).any():
        raise InputError(
            f"{measured.source} holds {grids.hertz(grid[np.diff(grid).argmin()])} more than once; "
            "expected one state for each frequency, with any repeats in files of their own"
        )

    def along_frequency(array: xr.DataArray) -> xr.DataArray:
        return xr.DataArray(array.values.ravel()[order], {"freq_hz": grid}, "freq_hz")

    a, b = calibration._at_connectors(replace(measured, a=a, b=b))
    return a._rearranged(along_frequency), b._rearranged(along_frequency)
