"""The parts of a netlist in a study file, and its swept values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

from ...circuit.parts import KINDS, Part, kind_named
from ...engine import InputError, Quantity, located, suggestion
from ...io.laboratory.definitions import read_definition
from ...io.parsing import values
from ...io.parsing.values import Value
from ...rf.sparameters import SParameters
from ..fields import listed
from ..sources import Sources

_BLOCKS = {"model": ("at",), "data": ("u",)}  # the key that names a block, and those that go with it


@dataclass(frozen=True)
class PartEntry:
    """`key` is "kind", "model" or "data", and `name` its value."""

    key: str
    name: str
    nodes: tuple[str, ...]
    values: dict[str, Any] = field(default_factory=dict)


def reflections(given: Any) -> list[Value]:
    """At harmonic 1, 2, ..."""
    return [values.parse_complex(one) for one in listed(given)]


def _value(kind: str, key: str, given: Any) -> Any:
    if key == "gamma":
        return reflections(given)
    if isinstance(given, str) and key.endswith(("db", "degrees")):
        given = given.replace("dB", "") if key.endswith("db") else given.replace("deg", "").replace("°", "")
    return values.parse(given, KINDS[kind].units[key])


def read_part(given: Any) -> PartEntry:
    if not isinstance(given, dict):
        raise InputError(
            f'found {given!r}; expected a table such as {{ kind = "capacitor", nodes = "a", value = "2 pF" }}'
        )
    chosen = [key for key in ("kind", *_BLOCKS) if key in given]
    if len(chosen) != 1 or not isinstance(given[chosen[0]], str):
        raise InputError("expected a name under exactly one of `kind`, `model` and `data`")
    key, name = chosen[0], given[chosen[0]]
    known = _BLOCKS.get(key) or tuple(kind_named(name).units)
    own = {one: value for one, value in given.items() if one not in (key, "nodes")}
    for one in own:
        if one not in known:
            raise InputError(f"unknown key '{one}'; {suggestion(one, ['nodes', *known])}")
        with located(one):
            if one == "at" and not isinstance(own[one], dict):
                raise InputError(f"found {own[one]!r}; expected a table such as {{ vgs = -1.2 }}")
            if one != "at":
                own[one] = values.exact(own[one], "") if one == "u" else _value(name, one, own[one])
    nodes = given.get("nodes")
    nodes = nodes.split() if isinstance(nodes, str) else nodes
    if not isinstance(nodes, list) or not nodes or not all(isinstance(node, str) for node in nodes):
        raise InputError(f'nodes is {nodes!r}; expected the node at each port, such as "in out"')
    return PartEntry(key, name, tuple(nodes), own)


def _network(entry: PartEntry, results: Mapping[str, Any], sources: Sources, notes: list[str]) -> SParameters:
    """The result of that name, or else the file."""
    if entry.name not in results and PurePath(entry.name).suffix:
        found = read_definition(sources.path(entry.name), u=entry.values.get("u", 0.0))
        if not found.s.mechanisms:
            notes.append(f"No uncertainty is given for {entry.name}: it counts as exact.")
        return found
    known = [name for name, one in results.items() if isinstance(one, SParameters)]
    if entry.name not in known:
        raise InputError(
            f"no dut or derived result with S-parameters is named '{entry.name}'; {suggestion(entry.name, known)}"
        )
    if entry.values:
        raise InputError("`u` is the uncertainty of a file's values; a result has its own")
    return results[entry.name]


def quantities(given: list[Value], name: str, origin: str, key: str, content: str) -> list[Any]:
    """Of reflections at harmonic 1, 2, ..."""
    return [
        one.quantity(f"{name} at harmonic {k}", origin, f"{key}.{k}", content) if one.u else one.value
        for k, one in enumerate(given, 1)
    ]


def _shared(place: str, entries: Mapping[str, PartEntry]) -> dict[tuple[str, str], Quantity]:
    """The values that have an `id`. Those of one id are all off by the same number of standard uncertainties."""
    groups: dict[str, dict[tuple[str, str], Value]] = {}
    for name, entry in entries.items():
        for key, value in entry.values.items():
            if isinstance(value, Value) and value.id and value.u:
                groups.setdefault(value.id, {})[name, key] = value
    found = {}
    for identity, group in groups.items():
        (head, first), *_ = group.items()
        origin = f"tolerance of {', '.join(dict.fromkeys(name for name, _ in group))}"
        stated = next((one.origin for one in group.values() if one.origin), origin)
        with located(f"{place}.{head[0]}"):
            error = replace(first, origin=stated).quantity(".".join(head), origin, "", "") - first.value
        for (name, key), value in group.items():
            if (value.distribution, value.dof) != (first.distribution, first.dof):
                raise InputError(
                    f"{place}.{name}: {key} has the id '{identity}' of {'.'.join(head)}, so expected the same "
                    "distribution and degrees of freedom"
                )
            found[name, key] = value.value + error * (value.u / first.u)
    return found


def build_parts(
    place: str,
    entries: Mapping[str, PartEntry],
    content: str,
    results: Mapping[str, Any],
    sources: Sources,
    notes: list[str],
) -> dict[str, Part]:
    """`place` is the study key of the table, and `content` tells its tolerances from those of another study."""
    parts, shared = {}, _shared(place, entries)
    for name, entry in entries.items():
        key, origin = f"{place}.{name}", f"tolerance of {name}"
        with located(key):
            if entry.key == "model":
                model, at = results[entry.name], entry.values.get("at")
                if at and not getattr(model, "biases", None):
                    raise InputError(f"at: model '{entry.name}' has no biases to choose from")
                parts[name] = Part(model.at(**at) if at else model, *entry.nodes)
            elif entry.key == "data":
                parts[name] = Part(_network(entry, results, sources, notes), *entry.nodes)
            else:
                own = {
                    one: quantities(value, name, origin, f"{key}.{one}", content)
                    if one == "gamma"
                    else shared[name, one]
                    if value.id and value.u
                    else value.quantity(f"{name}.{one}", origin, f"{key}.{one}", content)
                    for one, value in entry.values.items()
                }
                parts[name] = Part(entry.name, *entry.nodes, **own)
    return parts


def swept_values(sweep: Mapping[str, Any], entries: Mapping[str, PartEntry]) -> dict[str, list[float]]:
    """TOML reads the key C1.value as a table, unless it is in quotes."""
    flat: dict[str, Any] = {}
    for name, given in sweep.items():
        flat |= {f"{name}.{key}": one for key, one in given.items()} if isinstance(given, dict) else {name: given}
    known = {
        f"{name}.{key}": (one.name, key) for name, one in entries.items() if one.key == "kind" for key in one.values
    }
    known = {dim: one for dim, one in known.items() if one[1] != "gamma"}
    found = {}
    for dim, given in flat.items():
        if dim not in known:
            raise InputError(f"no part has the value '{dim}'; {suggestion(dim, known)}")
        with located(dim):
            steps = [_value(*known[dim], one) for one in listed(given)]
            if any(one.u for one in steps):
                raise InputError("expected exact values; give the tolerance in the part")
        # They become coordinates, so "127 fF" has to be the number 127e-15, without a unit's rounding error.
        found[dim] = [float(f"{one.value:.15g}") for one in steps]
    return found
