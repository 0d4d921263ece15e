"""Quantities as tables: for xarray, for pandas and in a notebook. Showing one never draws samples."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core import AnyQuantity
from ..errors import InputError
from ..estimate import Estimate
from .markup import html_table

_ENDS = 5  # points shown at each end of a long array


def dataset(value: Estimate, coverage: float | None) -> xr.Dataset:
    u = value.u()
    nominal = value.nominal.values
    method = "monte-carlo" if value.sample_count else "linear"
    figures: dict[str, Any] = {
        "nominal": np.stack([nominal.real, nominal.imag], -1) if value.is_complex else nominal,
        "u_linear": u,
        "mc_mean": value.mc_mean() if value.sample_count else np.full(u.shape, np.nan),
        "u_mc": value.u(method) if value.sample_count else np.full(u.shape, np.nan),
        **dict(zip(("low", "high"), value.interval(coverage, method), strict=True)),
        "dof": value.dof(),
    }
    if taken := [name for name in figures if name in u.coords or name in u.dims]:
        raise InputError(f"the coordinate '{taken[0]}' has the name of a statistic: rename it first")
    return xr.Dataset({name: (u.dims, np.array(one)) for name, one in figures.items()}, u.coords)


def frame(data: xr.Dataset) -> pd.DataFrame:
    """One row for each element, with the coordinates first."""
    labels = list(dict.fromkeys([*data.sizes, *data.coords]))
    return pd.DataFrame({name: along_all(data, name) for name in (*labels, *data.data_vars)})


def along_all(data: xr.Dataset | xr.DataArray, name: Hashable) -> Any:
    """A coordinate or variable at each flat element. A dimension with no coordinate gives positions."""
    return data[name].variable.set_dims(dict(data.sizes)).values.ravel()


def labels_of(value: Estimate | xr.DataArray) -> list[Hashable]:
    """The coordinates that tell its points apart, and the dimensions that have none."""
    coords = [name for name, one in value.coords.items() if one.dims]
    bare = [dim for dim in value.dims if not any(dim in value.coords[name].dims for name in coords)]
    return sorted([*coords, *bare], key=lambda name: name not in value.dims)


def element(value: AnyQuantity, position: int) -> AnyQuantity:
    return value.isel(dict(zip(value.dims, np.unravel_index(position, value.shape), strict=True)))


def label(value: Any) -> str:
    return f"{value:.9g}" if isinstance(value, float | np.floating) else str(value)


def place(value: Estimate, position: int) -> str:
    """Which point this is. A label that does not apply there is left out."""
    found = {name: along_all(value.nominal, name)[position] for name in labels_of(value)}
    return ", ".join(f"{name} {label(one)}" for name, one in found.items() if one == one and str(one))


def concise(value: Estimate) -> str:
    """A scalar as 13.0040(30)."""
    if np.isfinite(value.nominal.values) and np.isfinite(value.u().values).all():
        return format(value)
    return f"{value.nominal.item():.6g}" + (" (no finite uncertainty)" if np.isfinite(value.nominal.values) else "")


def quantity_html(value: Estimate) -> str:
    long = value.size > 2 * _ENDS + 1
    positions = [*range(_ENDS), *range(value.size - _ENDS, value.size)] if long else range(value.size)
    labels = {name: along_all(value.nominal, name) for name in labels_of(value)}
    rows = [[*(label(one[at]) for one in labels.values()), concise(element(value, at))] for at in positions]
    if long:
        rows.insert(_ENDS, ["..."] * (len(labels) + 1))
    sizes = ", ".join(f"{dim}: {size}" for dim, size in value.sizes.items())
    note = (
        f"First-order standard uncertainty in brackets; {len(value.mechanisms)} mechanisms, "
        f"{value.sample_count} samples."
    )
    return html_table(f"Quantity {sizes}".strip(), [*labels, "value"], rows, note)
