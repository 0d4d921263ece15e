"""What a circuit needs from a behavioural model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from ..engine import Array, Complex, InputError, Quantity, Real, apply, rearranged, warn
from ..rf import grids
from ..rf.reference import Reference
from ..rf.waves import Waves
from .wave_data import check_absolute


class Response(NamedTuple):
    """Scattered waves (batch, case, harmonic, port), and the supplies' voltages and currents (batch, case, supply)."""

    b: Complex
    v_dc: Real
    i_dc: Real


Respond = Callable[[Complex], Response]


@dataclass(frozen=True, eq=False)
class Device:
    """A model at one fundamental frequency.

    `bind(*parameters)` takes plain arrays with one leading batch axis, and gives the function from incident waves
    (batch, case, harmonic, port) to the response. `doubts(a, b)` takes nominal waves (case, harmonic, port), and gives
    each reason why the model should not be trusted with them, beside the cases that it concerns.
    """

    parameters: tuple[Quantity, ...]
    bind: Callable[..., Respond]
    doubts: Callable[[Complex, Complex], list[tuple[Array, str]]]
    harmonics: int
    ports: int
    supplies: tuple[int, ...]

    def diagnostics(self, a: Complex, b: Complex) -> list[tuple[Array, str]]:
        """Each reason not to trust the model with these nominal waves, after a mask of the cases that it concerns."""
        return self.doubts(a, b)  # users' models may pass the field by keyword, so it keeps its name

    def operands(self, tag: object) -> list[Quantity]:
        """The parameters, with dimensions of their own so that they line up with nothing else."""
        return [
            rearranged(one, partial(_anonymous, f"parameter {tag}.{place}"))
            for place, one in enumerate(self.parameters)
        ]


def _anonymous(prefix: str, array: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(array.values, dims=[f"{prefix}.{axis}" for axis in range(array.ndim)])


class Model(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def reference(self) -> Reference: ...

    @property
    def fundamentals(self) -> Real:
        """The frequencies at which it can be driven, rising."""

    def device(self, freq_hz: float) -> Device: ...


@runtime_checkable
class HasLinearInputs(Protocol):
    """Optional: a model whose scattered waves are linear in the small incident waves and their conjugates."""

    @property
    def linear_inputs(self) -> tuple[str, ...]:
        """The names of those waves, such as "A21"."""


@runtime_checkable
class HasGainContours(Protocol):
    """Optional: a model that gives its own load-pull contours exactly, with no grid of loads."""

    def gain_contours(self, drive_dbm: float, gain_db: float, freq_hz: float) -> list[Complex]:
        """The lines of load reflections, within the fitted range, that give this gain from a matched source."""


def with_one_batch_axis(arrays: Sequence[Array], ranks: Sequence[int]) -> tuple[tuple[int, ...], list[Array]]:
    """The common leading shape of arrays that have these ranks of their own, and the arrays with it as one axis."""
    cores = [array.shape[array.ndim - rank :] for array, rank in zip(arrays, ranks, strict=True)]
    lead = np.broadcast_shapes(*(array.shape[: array.ndim - rank] for array, rank in zip(arrays, ranks, strict=True)))
    count = int(np.prod(lead))
    return lead, [
        np.broadcast_to(array, (*lead, *core)).reshape(count, *core) for array, core in zip(arrays, cores, strict=True)
    ]


def fundamental(model: Model, freq_hz: float | None) -> float:
    """The one of the model's fundamentals that `freq_hz` means."""
    known = model.fundamentals
    if freq_hz is None and len(known) > 1:
        raise InputError(f"model '{model.name}' has several fundamentals ({grids.describe(known)}): set freq_hz")
    if freq_hz is None:
        return float(known[0])
    return float(known[grids.locate(np.array([freq_hz]), known, "the request", f"model '{model.name}'")[0]])


def _respond(bind: Callable[..., Respond], ranks: list[int], a: Complex, *parameters: Array) -> tuple[Array, ...]:
    """Every argument has an axis of states before its own, which for a parameter is almost always of length 1."""
    if any(one.shape[-rank - 1] > 1 for one, rank in zip(parameters, ranks, strict=True)):
        lead, flat = with_one_batch_axis([a, *parameters], [2, *ranks])
        return tuple(part.reshape(*lead, *part.shape[2:]) for part in bind(*flat[1:])(flat[0][:, None]))
    shared = [one.squeeze(-rank - 1) for one, rank in zip(parameters, ranks, strict=True)]
    lead, flat = with_one_batch_axis([a, *shared], [3, *ranks])
    return tuple(part.reshape(*lead, *part.shape[1:]) for part in bind(*flat[1:])(flat[0]))


def predict(model: Model, incident: Waves) -> Waves:
    """The model's scattered waves and DC readings for the incident waves of these states, of one fundamental.

    Harmonics above the model's own are left out.
    """
    check_absolute(incident)
    found = np.unique(grids.cluster(incident.freq_hz))
    if len(found) > 1:
        raise InputError(f"{incident.source} has several fundamentals ({grids.describe(found)}); predict one at a time")
    device = model.device(fundamental(model, float(found[0])))
    wanted = list(range(1, device.harmonics + 1)), list(range(1, device.ports + 1))
    if (incident.harmonics[: device.harmonics], incident.ports) != wanted:
        raise InputError(
            f"{incident.source} has the harmonics {incident.harmonics} and ports {incident.ports}, "
            f"but model '{model.name}' needs {wanted[0]} and {wanted[1]}"
        )
    a, parameters = incident.a.isel(harmonic=slice(device.harmonics)), device.operands(0)
    b, v_dc, i_dc = apply(
        _respond, device.bind, [one.ndim for one in parameters], a, *parameters,
        mixes=["harmonic", "port", *(dim for one in parameters for dim in one.dims)],
        returns=[("harmonic", "port"), ("supply",), ("supply",)],
        coords={"supply": list(device.supplies)},
    )  # fmt: skip
    for cases, reason in device.diagnostics(a.nominal.values, b.nominal.values):
        warn(f"model '{model.name}': {reason}, in {cases.sum()} of {len(cases)} states")
    v_dc, i_dc = (v_dc, i_dc) if device.supplies else (None, None)
    return Waves(a, b, v_dc, i_dc, model.reference, f"the prediction of model '{model.name}'")
