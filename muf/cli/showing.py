"""`muf show`: what a file holds, and the budget of one quantity at one point."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..engine import (
    InputError,
    Quantity,
    Result,
    display,
    ensemble_of,
    groups_of,
    located,
    overview_rows,
    parts_of,
    printable,
    rounding,
    suggestion,
)
from ..io.parsing import values
from ..rf import grids

_LISTED = 6  # values of a coordinate; more are given as a range


def _columns(rows: Sequence[Sequence[Any]]) -> list[str]:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _span(name: Any, found: Any) -> str:
    if name == "freq_hz":
        return grids.describe(found)
    distinct = list(dict.fromkeys(display.label(one) for one in np.ravel(found)))
    if len(distinct) <= _LISTED:
        return ", ".join(distinct)
    ends = (np.nanmin(found), np.nanmax(found)) if found.dtype.kind in "iuf" else (distinct[0], distinct[-1])
    return f"{len(distinct)} values from {display.label(ends[0])} to {display.label(ends[1])}"


def _members(held: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """What is inside dicts and lists, under names such as "runs.0"."""
    if isinstance(held, Mapping | list | tuple):
        for key, one in held.items() if isinstance(held, Mapping) else enumerate(held):
            yield from _members(one, f"{name}.{key}" if name else str(key))
    else:
        yield name, Quantity(held) if isinstance(held, xr.DataArray) else held


def _facts(quantities: Sequence[Quantity]) -> list[tuple[str, str]]:
    facts = {
        str(name): _span(name, one.nominal[name].values)
        for one in quantities
        for name in display.labels_of(one)
        if name != "quantity"
    }
    mechanisms = {mechanism.id: mechanism for one in quantities for mechanism in one.mechanisms}
    origins = ", ".join(dict.fromkeys(one.origin for one in mechanisms.values()))
    drawn = next((ensemble_of(one) for one in quantities if one.sample_count), None)
    return [
        *facts.items(),
        ("mechanisms", f"{len(mechanisms)}: {origins}" if mechanisms else "none, so the values count as exact"),
        ("samples", f"{drawn.count}, of seed {drawn.seed}" if drawn else "none"),
    ]


def _described(held: Any) -> list[str]:
    if isinstance(held, Result):
        facts, rows = _facts(groups_of(held)), overview_rows(held)
        if reference := getattr(held, "reference", None):
            facts += [("impedance", reference.impedance), ("plane", reference.plane), ("waves", reference.waves)]
    elif isinstance(held, Quantity) and held.size:
        middle = held.size // 2
        facts, rows = (
            _facts([held]),
            [["value", display.place(held, middle), display.concise(display.element(held, middle))]],
        )
    else:
        return [printable(repr(held), lines=True)]
    return [type(held).__name__, *_columns(facts), "", *_columns([("quantity", "middle point", "value(u)"), *rows])]


def contents(path: Path, held: Any) -> str:
    return "\n\n".join(
        f"{printable(name or path)}: " + "\n".join(_described(one))
        for name, one in list(_members(held)) or [("", held)]
    )


def _chosen(held: Any, name: str | None) -> tuple[str, Quantity]:
    found: dict[str, Any] = {}
    for key, one in _members(held):
        if isinstance(one, Result):
            found |= {f"{key}.{own}" if key else own: (one, own) for own in one.names}
        elif isinstance(one, Quantity):
            found[key or "value"] = one
    if name is None and len(found) != 1:
        raise InputError(f"name a quantity for its budget; {suggestion('', found)}")
    name = next(iter(found)) if name is None else name
    name = name if name in found else next((one for one in found if one.lower() == name.lower()), name)
    if name not in found:
        raise InputError(f"it holds no quantity '{name}'; {suggestion(name, found)}")
    return name, found[name] if isinstance(found[name], Quantity) else found[name][0][found[name][1]]


def _matching(name: str, found: Any, wanted: str, among: Any) -> Any:
    """Which points have this label. Nothing is interpolated, and the nearest point is not taken unasked."""
    if found.dtype.kind not in "iuf":
        if wanted not in (known := dict.fromkeys(map(str, found[among]))):
            raise InputError(f"{name} is never '{wanted}'; {suggestion(wanted, known)}")
        return found.astype(str) == wanted
    with located(name):
        number = values.exact(wanted, {"hz": "Hz", "s": "s"}.get(name.rpartition("_")[2], ""))
    distance = np.where(among & np.isfinite(found), np.abs(found - number), np.inf)
    nearest = found[distance.argmin()]
    if not distance.min() <= (1e-6 * abs(number) if found.dtype.kind == "f" else 0) + 1e-12 * np.nanmax(np.abs(found)):
        shown = grids.hertz(nearest) if name == "freq_hz" else display.label(nearest)
        raise InputError(f"{name} is never {wanted}; the nearest is {shown}")
    return found == nearest


def _position(value: Quantity, at: Sequence[str]) -> tuple[int, int]:
    """The middle one of the points that fit, and how many do."""
    labels = [str(name) for name in display.labels_of(value)]
    fits = np.ones(value.size, bool)
    for choice in at:
        name, equals, wanted = (one.strip() for one in choice.partition("="))
        if not equals:
            name, wanted = "freq_hz" if "freq_hz" in labels or not labels else labels[0], name
        if name not in labels:
            raise InputError(f"--at: no coordinate '{name}'; {suggestion(name, labels)}")
        with located("--at"):
            fits &= _matching(name, display.along_all(value.nominal, name), wanted, fits)
    positions = np.flatnonzero(fits)
    if not len(positions):
        raise InputError("this quantity has no points")
    return int(positions[len(positions) // 2]), len(positions)


def budget(held: Any, name: str | None, at: Sequence[str], part: str | None, by: str) -> str:
    name, whole = _chosen(held, name)
    position, fitting = _position(whole, at)
    parts = parts_of(display.element(whole, position))
    if part is not None and part not in parts:
        raise InputError(f"{name} has no part '{part}'; {suggestion(part, parts)}")
    where = display.place(whole, position)
    lines = [printable(f"{name} at {where}" if where else name)]
    if fitting > 1:
        lines.append(f"This is the middle one of {fitting} points; choose with --at.")
    for key in [part] if part else parts:
        value = parts[key]
        lines += ["", f"{key}: {display.concise(value)}"]
        if not value.mechanisms:
            lines.append("It has no uncertainty.")
        elif np.isfinite(value.nominal.item()):
            lines += [*_intervals(value), repr(value.budget(by))]
    return "\n".join(lines)


def _intervals(value: Quantity) -> Iterator[str]:
    for method in ("linear", "monte-carlo") if value.sample_count else ("linear",):
        low, high = (end.item() for end in value.interval(0.95, method))
        u = value.u(method).item()
        ends = rounding.interval(low, high, u) or f"{rounding.plain(low)} to {rounding.plain(high)}"
        words = f"first order, {value.dof().item():.3g} dof" if method == "linear" else f"{value.sample_count} samples"
        yield rounding.in_ascii(f"{words}: u {rounding.uncertainty(u)}, 95% interval {ends}")
