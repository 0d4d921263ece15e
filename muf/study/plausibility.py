"""Holding every number of a study against the range that its key declares."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from ..engine import InputError
from ..io.parsing.values import Value
from ..rf.units import Unit
from . import keys
from .fields import Number, Parsed
from .sections.circuits import CircuitSection
from .sections.parts import PartEntry, swept_values

Numbers = Iterator[tuple[str, Unit, Value]]  # each with its key and its unit


def unit_of(annotation: Any) -> Unit | None:
    """The unit that a key's type declares for its number, or for those of its list."""
    for mark in keys.marks(annotation):
        if isinstance(mark, Number | Parsed) and mark.unit:
            return mark.unit
    entries = keys.entry_annotations(keys.choices(annotation), list)
    return unit_of(entries[0]) if entries else None


def _numbers(given: Any, key: str, unit: Unit | None) -> Numbers:
    if isinstance(given, BaseModel):
        for name, field in type(given).model_fields.items():
            if name in given.model_fields_set:
                inner = f"{key}.{name}".lstrip(".")
                yield from _numbers(getattr(given, name), inner, unit_of(field.rebuild_annotation()))
        if isinstance(given, CircuitSection):
            yield from _swept_numbers(given, f"{key}.sweep")
    elif isinstance(given, PartEntry):
        for name, value in given.values.items():
            yield from _numbers(value, f"{key}.{name}", given.unit_of(name))
    elif isinstance(given, Mapping):
        for name, value in given.items():
            yield from _numbers(value, f"{key}.{name}", unit)
    elif isinstance(given, list):
        for value in given:
            yield from _numbers(value, key, unit)
    elif unit and isinstance(given, Value | float | complex):
        yield key, unit, given if isinstance(given, Value) else Value(given)


def _swept_numbers(circuit: CircuitSection, key: str) -> Numbers:
    parts = circuit.parts or {}
    try:
        sweep = swept_values(circuit.sweep, parts)
    except InputError:  # building the circuit reports it
        return
    for swept, steps in sweep.items():
        part, _, name = swept.rpartition(".")
        yield from _numbers(steps, f"{key}.{swept}", parts[part].unit_of(name))


def warn_of_implausible(study: BaseModel) -> None:
    """Warn of each key that has an implausible value or uncertainty. Of a list, only the first such is named."""
    doubted = set()
    for key, unit, number in _numbers(study, "", None):
        if key not in doubted and unit.doubt(number.value, number.u):
            doubted.add(key)
            unit.check(key, number.value, number.u)
