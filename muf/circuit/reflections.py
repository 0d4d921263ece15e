"""Named sets of reflections, one for each harmonic: a circuit's loads and sources."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..engine import InputError, Quantity, as_quantity, stack, warn

DIMS = {"load": "load", "source": "generator"}  # a budget has a dimension "source" of its own


def _values(given: Any, what: str, harmonics: int) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(values) < harmonics:
        raise InputError(f"{what} has no reflection at harmonic {len(values) + 1}, and the circuit has {harmonics}")
    nominal = [one.nominal.values if isinstance(one, Quantity) else np.asarray(one) for one in values]
    if not all(one.dtype.kind in "iufc" and not one.ndim and np.isfinite(one) for one in nominal):
        raise InputError(f"{what} is {given!r}; expected one finite reflection for each harmonic")
    if any(nominal[harmonics:]):
        warn(f"{what} reflects above harmonic {harmonics}, where the circuit has no waves")
    return values[:harmonics]


def by_harmonic(given: Any, what: str, harmonics: int) -> Quantity:
    """(harmonic)"""
    values = [as_quantity(one) for one in _values(given, what, harmonics)]
    return stack([one.drop_vars(list(one.coords)) for one in values], "harmonic", range(1, harmonics + 1)) + 0j


def named_sets(given: Mapping[str, Any] | None, side: str, harmonics: int) -> Quantity:
    """(the dimension of that `side`, harmonic)"""
    given = {"matched": [0] * harmonics} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"{side}s is {given!r}; expected names, each with its reflection at harmonic 1, 2, ...")
    if not given:
        raise InputError(f"there are no {side}s; leave `{side}s` out for a matched one")
    rows = [_values(one, f"{side} '{name}'", harmonics) for name, one in given.items()]
    names, dim = [str(name) for name in given], DIMS[side]
    if any(isinstance(value, Quantity) for row in rows for value in row):
        return stack([by_harmonic(row, side, harmonics) for row in rows], dim, names).transpose(dim, "harmonic")
    coords = {dim: names, "harmonic": np.arange(1, harmonics + 1)}
    return Quantity(xr.DataArray(np.array(rows, complex), coords, (dim, "harmonic")))
