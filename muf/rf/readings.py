"""Raw readings with their noise, and the mean of repeats.

Every mechanism here is identified by the readings' content, so a file that is used twice is perturbed once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..engine.arithmetic import stack
from ..engine.arrays import Array, Real, digest
from ..engine.errors import InputError, warn
from ..engine.inputs import from_repeats, normal
from ..engine.propagation import apply
from ..engine.quantity import Quantity
from . import grids
from .matrices import ratios
from .sparameters import PORTS, SParameters
from .waves import Waves, phase_turns

NOISE, REPEATABILITY = "receiver noise", "repeatability"


@dataclass(frozen=True, eq=False)
class WaveSweep:
    """All waves of a small-signal sweep, each (frequency, port, driven port), before their ratios are taken."""

    freq_hz: Real
    a: Array
    b: Array
    source: str


Reading = SParameters | WaveSweep | Waves


def content(*readings: Reading) -> str:
    """The identity of a measurement: its numbers, whatever the file's name or the order of its repeats."""
    each = []
    for reading in readings:
        fields = (reading.s,) if isinstance(reading, SParameters) else (reading.a, reading.b)
        arrays = [field.nominal.values if isinstance(field, Quantity) else field for field in fields]
        each.append(digest(np.rint(reading.freq_hz), *arrays))
    return each[0] if len(each) == 1 else digest(*sorted(each))


def measurement(
    repeats: Sequence[Reading], noise: Sequence[float], name: str, source: str, align: bool = True
) -> SParameters | Waves:
    """One measurement from exact readings, each with the standard uncertainty `noise` on every real number.

    The scatter of repeats already holds their noise, so noise is added only as far as the scatter falls short of it.
    `align` shifts each state of a wave table in time, to the phase of A11 in the first repeat, before averaging.
    """
    _check_alike(repeats)
    exact = [_observed(one, 0, name) for one in repeats]
    noisy = [
        _observed(one, level, name) if level else plain for one, level, plain in zip(repeats, noise, exact, strict=True)
    ]
    head = repeats[0]
    if len(repeats) == 1:
        return _rebuilt(head, noisy[0], source)
    if len({content(one) for one in repeats}) < len(repeats):
        warn(f"{source}: two repeats are identical, so their scatter understates the uncertainty")
    exact, noisy = ([_on_grid_of(exact[0], one) for one in values] for values in (exact, noisy))
    if isinstance(head, Waves) and align and head.harmonics[0] == 1:
        exact, noisy = ([_aligned(exact[0].nominal, one) for one in values] for values in (exact, noisy))
    # One group for the waves and the supplies, which were read together.
    options = {"group": f"{name} repeats", "origin": REPEATABILITY, "id": f"repeats:{content(*repeats)}"}
    order = np.argsort([content(one) for one in repeats], kind="stable")
    mean = from_repeats(name, [exact[place].nominal for place in order], **options)
    if any(noise):
        from_noise = sum(noisy[1:], noisy[0]) / len(noisy)
        shortfall = 1 - np.nansum(mean.u() ** 2) / np.nansum(from_noise.u() ** 2)
        if shortfall > 0:
            mean = mean + math.sqrt(shortfall) * (from_noise - from_noise.nominal)
    found = _rebuilt(head, mean, source)
    if isinstance(found, Waves) and found.v_dc is not None:
        v_dc, i_dc = (
            from_repeats(name, [getattr(repeats[place], key).nominal for place in order], **options)
            for key in ("v_dc", "i_dc")
        )
        return replace(found, v_dc=v_dc, i_dc=i_dc)
    return found


def _check_alike(repeats: Sequence[Reading]) -> None:
    head = repeats[0]
    for other in repeats[1:]:
        if isinstance(head, Waves) and isinstance(other, Waves):
            same = head.a.nominal.coords.equals(other.a.nominal.coords) and head.names == other.names
        else:
            same = type(head) is type(other) and _ports(head) == _ports(other)
            if same:
                grids.check_same(head.freq_hz, other.freq_hz, head.source, other.source)
        if not same:
            raise InputError(
                f"{other.source} is no repeat of {head.source}: they differ in format, ports, states or labels"
            )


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
        raw = normal(f"{name} noise", raw.nominal, noise, origin=NOISE, id=f"noise:{content(reading)}")
    if isinstance(reading, WaveSweep):
        return apply(ratios, raw.isel(wave=0), raw.isel(wave=1), mixes=PORTS, returns=PORTS)
    return raw


def _on_grid_of(head: Quantity, other: Quantity) -> Quantity:
    return other.assign_coords(freq_hz=head.coords["freq_hz"].values) if "freq_hz" in head.dims else other


def _shift_to(target: Array, waves: Array, harmonics: Array) -> Array:
    turns = phase_turns(target[..., 0], harmonics) / phase_turns(waves[..., 0], harmonics)
    return waves * turns[..., None]


def _aligned(target: xr.DataArray, waves: Quantity) -> Quantity:
    dims = ("harmonic", "port", "wave")
    return apply(_shift_to, target, waves, target["harmonic"].values, mixes=dims, returns=dims)


def _rebuilt(head: Reading, observed: Quantity, source: str) -> SParameters | Waves:
    if isinstance(head, Waves):
        return replace(head, a=observed.isel(wave=0), b=observed.isel(wave=1), source=source)
    if isinstance(head, SParameters):
        return replace(head, s=observed, source=source)
    return SParameters(observed, source=source, switch_free=True)
