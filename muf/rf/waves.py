"""Large-signal waves, raw or corrected."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..engine import Array, InputError, Quantity, Real, Result, as_quantity, named_group, rearranged, stored_as
from .reference import Reference

DIMS = ("state", "harmonic", "port")


def wave_names(letter: str, ports: Sequence[int], harmonics: Sequence[int]) -> list[str]:
    """Such as A11, A12, A21, A22: the port varies slowest."""
    return [f"{letter}{port}{harmonic}" for port in ports for harmonic in harmonics]


def named_waves(letter: str, waves: Quantity) -> Quantity:
    ports, harmonics = (waves.coords[dim].values.tolist() for dim in ("port", "harmonic"))
    return named_group(waves, ("port", "harmonic"), wave_names(letter, ports, harmonics))


def named_supplies(letter: str, values: Quantity) -> Quantity:
    return named_group(values, ["supply"], [f"{letter}{port}_dc" for port in values.coords["supply"].values])


def phase_turns(a: Array, harmonics: Array) -> Array:
    """P^k, with P the phase of A11 as a unit number. `a` and the result are (..., harmonic, port or 1)."""
    drive = a[..., :1, :1]
    size = np.abs(drive)
    return np.where(size > 0, drive / np.where(size > 0, size, 1), 1) ** harmonics[:, None]


@stored_as("waves")
@dataclass(frozen=True, eq=False, repr=False)
class Waves(Result):
    """Incident and scattered waves `a` and `b`, (state, harmonic, port), and the DC supplies, (state, supply).

    The coordinates along `state` are its labels and its fundamental, `freq_hz`. `supply` holds the ports that have DC
    readings. `result["B21"]` is the wave scattered from port 2 at harmonic 1, and `result["i2_dc"]` its current.
    """

    a: Quantity
    b: Quantity
    v_dc: Quantity | None = None
    i_dc: Quantity | None = None
    reference: Reference = field(default_factory=Reference)
    source: str = "the waves"

    _headline = (("B21", "db"), ("B11", "db"))

    @staticmethod
    def from_arrays(
        freq_hz: Any,
        a: Any,
        b: Any,
        v_dc: Any = None,
        i_dc: Any = None,
        *,
        labels: Mapping[str, Any] | None = None,
        **fields: Any,
    ) -> "Waves":
        """From arrays or quantities: waves of (state, harmonic, port), and DC readings of (state, port).

        `freq_hz` and each label hold one value for each state, or one for all.
        """
        waves = [as_quantity(one) for one in (a, b)]
        supplies = [as_quantity(one) for one in (v_dc, i_dc) if one is not None]
        shape = waves[0].shape
        if len(shape) != 3 or waves[1].shape != shape or [one.shape for one in supplies] not in ([], [shape[::2]] * 2):
            raise InputError(
                f"found shapes {[one.shape for one in waves + supplies]}; expected a and b of (state, harmonic, port), "
                "and both or neither of v_dc and i_dc, of (state, port)"
            )
        coords: dict[str, Any] = {"state": np.arange(shape[0])}
        for name, values in {**(labels or {}), "freq_hz": np.asarray(freq_hz, float)}.items():
            if np.shape(values) not in ((), shape[:1]):
                raise InputError(
                    f"'{name}' has shape {np.shape(values)}; expected one value for each of {shape[0]} states"
                )
            coords[name] = ("state", np.broadcast_to(values, shape[:1]).copy())

        def labelled(value: Quantity, dims: tuple[str, ...]) -> Quantity:
            numbers = {dim: np.arange(1, size + 1) for dim, size in zip(dims[1:], value.shape[1:], strict=True)}
            return rearranged(value, lambda array: xr.DataArray(array.values, coords | numbers, dims))

        a, b = (labelled(one if one.is_complex else one + 0j, DIMS) for one in waves)
        v_dc, i_dc = [labelled(one, ("state", "supply")) for one in supplies] or (None, None)
        return Waves(a, b, v_dc, i_dc, **fields)

    @property
    def freq_hz(self) -> Real:
        """Each state's fundamental."""
        return self.a.coords["freq_hz"].values

    @property
    def harmonics(self) -> list[int]:
        return self.a.coords["harmonic"].values.tolist()

    @property
    def ports(self) -> list[int]:
        return self.a.coords["port"].values.tolist()

    @property
    def labels(self) -> list[str]:
        along = [str(name) for name, coordinate in self.a.coords.items() if coordinate.dims == ("state",)]
        return [name for name in along if name not in ("state", "freq_hz")]

    def _make_groups(self) -> Iterator[Quantity]:
        yield named_waves("A", self.a)
        yield named_waves("B", self.b)
        if self.v_dc is not None and self.i_dc is not None:
            yield named_supplies("v", self.v_dc)
            yield named_supplies("i", self.i_dc)
