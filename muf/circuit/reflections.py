"""Named sets of reflections, one for each harmonic: a circuit's loads and sources."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..engine import InputError, Quantity, as_quantity, stack, warn

DIMS = {"load": "load", "source": "generator"}  # a budget has a dimension "source" of its own
_MOST_PASSIVE = 1.01  # the parts of a full reflection may be rounded up


def _values(given: Any, what: str, harmonics: int, rest_matched: bool = False) -> list[Any]:
    """The checked reflection at each of the circuit's harmonics. `what` names its owner in errors.

    With `rest_matched`, the harmonics above those that are given reflect nothing.
    """
    values = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(values) < (1 if rest_matched else harmonics):
        raise InputError(f"{what} has no reflection at harmonic {len(values) + 1}, and the circuit has {harmonics}")
    nominal = [value.nominal.values if isinstance(value, Quantity) else np.asarray(value) for value in values]
    if not all(value.dtype.kind in "iufc" and not value.ndim and np.isfinite(value) for value in nominal):
        raise InputError(f"{what} is {given!r}; expected one finite reflection for each harmonic")
    if (size := abs(nominal[0])) > _MOST_PASSIVE:  # a harmonic is often injected
        warn(f"{what} reflects {size:.3g}, which only an active one can: is that a VSWR, an impedance or in dB?")
    if any(nominal[harmonics:]):
        warn(f"{what} reflects above harmonic {harmonics}, where the circuit has no waves")
    return (values + [0] * harmonics)[:harmonics]


def by_harmonic(given: Any, what: str, harmonics: int) -> Quantity:
    """One termination's reflections, along `harmonic`."""
    values = [as_quantity(value) for value in _values(given, what, harmonics)]
    return stack([value.drop_vars(list(value.coords)) for value in values], "harmonic", range(1, harmonics + 1)) + 0j


def reflection_sets(given: Mapping[str, Any] | None, side: str, harmonics: int) -> Quantity:
    """The named loads or sources, as `side` says, along their dimension in `DIMS` and along `harmonic`."""
    given = {"matched": [0] * harmonics} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"{side}s is {given!r}; expected names, each with its reflection at harmonic 1, 2, ...")
    if not given:
        raise InputError(f"there are no {side}s; leave `{side}s` out for a matched one")
    rows = [
        _values(reflections, f"{side} '{name}'", harmonics, rest_matched=True) for name, reflections in given.items()
    ]
    names, dim = [str(name) for name in given], DIMS[side]
    if any(isinstance(value, Quantity) for row in rows for value in row):
        return stack([by_harmonic(row, side, harmonics) for row in rows], dim, names).transpose(dim, "harmonic")
    coords = {dim: names, "harmonic": np.arange(1, harmonics + 1)}
    return Quantity(xr.DataArray(np.array(rows, complex), coords, (dim, "harmonic")))
