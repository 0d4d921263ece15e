"""Quantities derived from corrected data, and what the calculations of them share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..engine import Array, InputError, Quantity, Result, groups_of, stored_as, suggestion, warn
from . import grids
from .reference import Reference
from .sparameters import SParameters

_CLEAR = 3.0  # standard uncertainties; a divisor nearer to zero than this defeats first order
_LARGEST_BYTES = 2**30  # of one result; making its table takes several times as much


@stored_as("derived")
@dataclass(frozen=True, eq=False, repr=False)
class Derived(Result):
    """Quantities computed from S-parameters or waves. `result.names` lists them, and `result[name]` is one.

    `kind` says which calculation it was, and `notes` state its definitions and assumptions. Each of `values` holds
    some of the quantities along a last dimension `quantity`.
    """

    kind: str
    values: tuple[Quantity, ...]
    reference: Reference = field(default_factory=Reference)
    notes: tuple[str, ...] = ()

    _headline = (("pout_dbm", "value"),)

    def _make_groups(self) -> Iterator[Quantity]:
        yield from self.values

    def _fields(self) -> dict[str, Quantity]:
        return {f"values.{place}": value for place, value in enumerate(self.values)}


def require_type(found: Any, kind: type, role: str) -> None:
    if not isinstance(found, kind):
        raise InputError(f"{role} needs {kind.__name__}, but was given {type(found).__name__}")


def chosen_names(network: SParameters, parameters: str | Sequence[str]) -> list[str]:
    names = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    if not names:
        raise InputError(f"the list of parameters is empty; expected some of {', '.join(network.names)}")
    for name in names:
        if name not in network:
            raise InputError(f"{network.source} has no parameter '{name}'; {suggestion(str(name), network.names)}")
    return names


def elements(network: SParameters, names: Sequence[str]) -> Quantity:
    """(freq_hz, quantity)"""
    return groups_of(network)[0].sel(quantity=list(names))


def spread(value: Quantity) -> Array:
    """The standard uncertainty; for a complex value, the root sum of squares of both parts'."""
    u = value.u().values
    return np.sqrt((u**2).sum(axis=-1)) if value.is_complex else u


def near_zero(value: Quantity) -> Array:
    return np.abs(value.nominal.values) <= _CLEAR * spread(value) + 1e-12


def warn_near_zero(value: Quantity, what: str, consequence: str) -> None:
    """`value` has the one dimension `freq_hz`."""
    if (near := near_zero(value)).any():
        where = grids.bands(value.coords["freq_hz"].values, near)
        warn(f"{what} to within {_CLEAR:g} standard uncertainties at {where}, so {consequence}")


def check_affordable(vectors: int, samples: int, bytes_each: int, remedy: str) -> None:
    """Refuse a result before it exhausts the memory. `remedy` may hold {factor}, by which it has to shrink."""
    if (size := max(vectors, samples) * bytes_each) > _LARGEST_BYTES:
        cause = f"{vectors:,} perturbation vectors" if vectors > samples else f"{samples:,} samples"
        raise InputError(
            f"the result's {cause} would take {size / 1e9:.3g} GB, and the limit is {_LARGEST_BYTES / 1e9:.3g} GB; "
            + remedy.format(factor=-(-size // _LARGEST_BYTES))
        )
