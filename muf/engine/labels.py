"""Keeping labels apart from dimensions.

A label is a coordinate along another dimension, such as a column of a user's table. It may have any name, but xarray
has one set of names for coordinates and dimensions. So in an array that has a dimension `supply`, and only there, the
label `supply` is held as `supply (label)`. The engine's operations keep to that rule. Code that builds a `DataArray`
from a user's labels passes them through `labels_beside`.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import xarray as xr

_MARK = " (label)"


def _is_label(name: Hashable, coordinate: Any) -> bool:
    dims = coordinate[0] if isinstance(coordinate, tuple) and coordinate else getattr(coordinate, "dims", ())
    dims = (dims,) if isinstance(dims, str) else dims
    return isinstance(dims, tuple | list) and bool(dims) and name not in dims


def labels_beside(dims: Collection[Hashable], coords: Mapping[Any, Any]) -> dict[Any, Any]:
    """These coordinates, with each label under the name that it has in an array of these dimensions."""
    named = {}
    for name, coordinate in coords.items():
        if name in dims and _is_label(name, coordinate):
            name = f"{name}{_MARK}"
        elif str(name).endswith(_MARK) and (plain := name.removesuffix(_MARK)) not in (*dims, *coords):
            name = plain
        named[name] = coordinate
    return named


def relabelled(array: xr.DataArray, new_dims: Collection[Hashable] = ()) -> xr.DataArray:
    """The array, whose labels give way to the dimensions that it is to gain, and take back names that are free."""
    coords = labels_beside((*array.dims, *new_dims), array.coords.variables)
    return array if coords.keys() == array.coords.keys() else xr.DataArray(array.variable, coords, name=array.name)
