"""Raw readings with their noise, and the mean of repeats.

Every mechanism here is identified by the readings' content, so a file that is used twice is perturbed once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..engine import Array, Index, InputError, Quantity, Real, apply, digest, from_repeats, normal, stack, warn
from . import grids
from .matrices import ratios
from .sparameters import PORTS, SParameters
from .waves import Waves

NOISE, REPEATABILITY = "receiver noise", "repeatability"
_UNDRIVEN = 1e-2  # of the strongest incident fundamental; below it, the phase of A11 is that of leakage and noise


@dataclass(frozen=True, eq=False)
class WaveSweep:
    """All waves of a small-signal sweep, each (frequency, port, driven port), before their ratios are taken."""

    freq_hz: Real
    a: Array
    b: Array
    source: str


Reading = SParameters | WaveSweep | Waves


def content_digest(*readings: Reading) -> str:
    """The identity of a measurement: its numbers, whatever the file's name or the order of its repeats."""
    each = []
    for reading in readings:
        fields = (reading.s,) if isinstance(reading, SParameters) else (reading.a, reading.b)
        arrays = [field.nominal.values if isinstance(field, Quantity) else field for field in fields]
        each.append(digest(np.rint(reading.freq_hz), *arrays))
    return each[0] if len(each) == 1 else digest(*sorted(each))


def measurement_from_readings(
    repeats: Sequence[Reading], noise: Sequence[float], name: str, source: str, align: bool = True
) -> SParameters | Waves:
    """One measurement from exact readings, each with the standard uncertainty `noise` on every real number.

    The scatter of repeats already holds their noise, so noise is added only as far as the scatter falls short of it.
    `align` shifts each state of a wave table in time, to the phase of A11 in the first repeat, before averaging.
    Where port 1 is not driven, the strongest incident fundamental takes the place of A11.
    """
    _check_alike(repeats)
    exact = [_observed(one, 0, name) for one in repeats]
    noisy = [
        _observed(one, level, name) if level else plain for one, level, plain in zip(repeats, noise, exact, strict=True)
    ]
    head = repeats[0]
    if len(repeats) == 1:
        return _rebuilt(head, noisy[0], source)
    if len({content_digest(one) for one in repeats}) < len(repeats):
        warn(f"{source}: two repeats are identical, so their scatter understates the uncertainty")
    exact, noisy = ([_on_grid_of(exact[0], one) for one in values] for values in (exact, noisy))
    if isinstance(head, Waves) and align and head.harmonics[0] == 1:
        exact, noisy = ([_aligned(exact[0].nominal, one) for one in values] for values in (exact, noisy))
    # One group for the waves and the supplies, which were read together.
    options = {"group": f"{name} repeats", "origin": REPEATABILITY, "id": f"repeats:{content_digest(*repeats)}"}
    order = np.argsort([content_digest(one) for one in repeats], kind="stable")
    mean = _mean(name, [exact[place] for place in order], options)
    if any(noise):
        from_noise = sum(noisy[1:], noisy[0]) / len(noisy)
        seen, expected = (np.nansum(np.abs(one.u().values) ** 2) for one in (mean, from_noise))
        if seen < expected:
            mean = mean + math.sqrt(1 - seen / expected) * (from_noise - from_noise.nominal)
    found = _rebuilt(head, mean, source)
    if isinstance(found, Waves) and found.v_dc is not None:
        v_dc, i_dc = (
            _mean(name, [_on_grid_of(found.v_dc, getattr(repeats[place], key)) for place in order], options)
            for key in ("v_dc", "i_dc")
        )
        return replace(found, v_dc=v_dc, i_dc=i_dc)
    return found


def _mean(name: str, repeats: Sequence[Quantity], options: dict[str, Any]) -> Quantity:
    head = repeats[0].nominal
    stacked = xr.DataArray([one.nominal.values for one in repeats], head.coords, ("_repeats", *head.dims))
    return from_repeats(name, stacked, **options)


def _check_alike(repeats: Sequence[Reading]) -> None:
    head = repeats[0]
    for other in repeats[1:]:
        if difference := _difference(head, other):
            raise InputError(f"{other.source} is no repeat of {head.source}: they differ in {difference}")
        if not isinstance(head, Waves):
            grids.check_same(head.freq_hz, other.freq_hz, head.source, other.source)
        if isinstance(head, SParameters) and isinstance(other, SParameters) and head.reference != other.reference:
            warn(f"{other.source} and {head.source} state different reference impedances, and are averaged as they are")


def _difference(head: Reading, other: Reading) -> str | None:
    if type(head) is not type(other):
        return "format"
    if not (isinstance(head, Waves) and isinstance(other, Waves)):
        return None if _ports(head) == _ports(other) else "the number of ports"
    ours, theirs = head.a.coords, other.a.coords
    if ours["state"].size != theirs["state"].size:
        return f"the number of states, {theirs['state'].size} and {ours['state'].size}; is one of them cut short?"
    for name in dict.fromkeys(["state", "harmonic", "port", *head.labels, *other.labels]):
        if name not in ours or name not in theirs or ours[name].values.tolist() != theirs[name].values.tolist():
            return f"the column '{name}'"
    if not grids.alike(head.freq_hz, other.freq_hz).all():
        return f"frequency, {grids.describe(other.freq_hz)} and {grids.describe(head.freq_hz)}"
    return None if head.names == other.names else "their DC readings"


def _ports(reading: Reading) -> int:
    return reading.ports if isinstance(reading, SParameters) else reading.a.shape[-1]


def _observed(reading: Reading, noise: float, name: str) -> Quantity:
    """What repeats are averaged as: ratios for a sweep, and both waves along a last dimension for a wave table."""
    if isinstance(reading, SParameters):
        raw = reading.s
    elif isinstance(reading, Waves):
        raw = stack([reading.a, reading.b], "wave")
    else:
        raw = stack([SParameters.from_arrays(reading.freq_hz, one).s for one in (reading.a, reading.b)], "wave")
    if noise:
        raw = normal(f"{name} noise", raw.nominal, noise, origin=NOISE, id=f"noise:{content_digest(reading)}")
    if isinstance(reading, WaveSweep):
        return apply(ratios, raw.isel(wave=0), raw.isel(wave=1), mixes=PORTS, returns=PORTS)
    return raw


def _on_grid_of(head: Quantity, other: Quantity) -> Quantity:
    grid = head.coords["freq_hz"]
    return other.assign_coords(freq_hz=(grid.dims, grid.values))


def _shift_to(target: Array, waves: Array, drive: Array, harmonics: Index) -> Array:
    """`target` and `waves` are (..., harmonic, port, wave). `drive` is 1 at the wave whose phase is to agree."""
    wanted, found = ((one * drive).sum(axis=(-3, -2, -1), keepdims=True) for one in (target, waves))
    return waves * np.exp(1j * np.angle(wanted * found.conj()) * harmonics[:, None, None])


def _aligned(target: xr.DataArray, waves: Quantity) -> Quantity:
    dims = ("harmonic", "port", "wave")
    sizes = np.abs(target.values[:, 0, :, 0])
    ports = np.where(sizes[:, 0] >= _UNDRIVEN * sizes.max(axis=1), 0, sizes.argmax(axis=1))
    drive = xr.zeros_like(target, float)
    drive.values[np.arange(len(ports)), 0, ports, 0] = 1
    return apply(_shift_to, target, waves, drive, target["harmonic"].values, mixes=dims, returns=dims)


def _rebuilt(head: Reading, observed: Quantity, source: str) -> SParameters | Waves:
    if isinstance(head, Waves):
        return replace(head, a=observed.isel(wave=0), b=observed.isel(wave=1), source=source)
    if isinstance(head, SParameters):
        return replace(head, s=observed, source=source)
    return SParameters(observed, source=source, switch_free=True)
