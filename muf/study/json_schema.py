"""The JSON Schema of the study file, for editors. It is made from the sections' types, so it cannot lag behind."""

import json
import types
import typing
from collections.abc import Sequence
from dataclasses import fields
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainValidator
from pydantic.fields import FieldInfo

from ..circuit.parts import KINDS
from ..engine import DISTRIBUTIONS
from ..io.parsing.options import Options
from ..io.parsing.values import Value
from .fields import FILE_KEYS, listed
from .keys import choices, is_section
from .schema import Study
from .sections.parts import PartEntry

Schema = dict[str, Any]

_PLAIN = {str: "string", int: "integer", float: "number", bool: "boolean"}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_BOUNDS |= {"min_length": "minItems", "max_length": "maxItems"}
_TEXT: Schema = {"type": "string"}
_NAMES: Schema = {"anyOf": [_TEXT, {"type": "array", "items": _TEXT, "minItems": 1}]}
_FILES: Schema = {"$ref": "#/$defs/Files"}
_VALUE: Schema = {"$ref": "#/$defs/Value"}


def _table(properties: Schema, required: Sequence[str] = ()) -> Schema:
    found = {"type": "object", "properties": properties, "additionalProperties": False}
    return found | ({"required": list(required)} if required else {})


def _any_of(options: Sequence[Schema]) -> Schema:
    distinct = [one for place, one in enumerate(options) if one not in options[:place]]
    return distinct[0] if len(distinct) == 1 else {"anyOf": distinct}


def _one_or_more(item: Schema) -> Schema:
    return {"anyOf": [item, {"type": "array", "items": item}]}


def _value() -> Schema:
    either = {"type": ["number", "string"]}
    keys = {"value": either, "u": either, "half_width": either, "distribution": {"enum": list(DISTRIBUTIONS)}}
    keys |= {"dof": {"type": "number", "exclusiveMinimum": 0}, "origin": _TEXT, "id": _TEXT}  # type: ignore[dict-item]
    words = 'A number in SI units, text such as "13.004(3) mm" or "0.5 @ 30 deg", or a table.'
    return {"description": words, "anyOf": [either, _table(keys, ["value"])]}


def _part() -> Schema:
    nodes = {"nodes": _one_or_more(_TEXT)}
    options = [
        _table({"model": _TEXT, "at": {"type": "object"}, **nodes}, ["model", "nodes"]),
        _table({"data": _TEXT, "u": _VALUE, **nodes}, ["data", "nodes"]),
    ]
    for name, kind in KINDS.items():
        own = {key: _one_or_more(_VALUE) if key == "gamma" else _VALUE for key in kind.units}
        options.append(_table({"kind": {"const": name}, **nodes, **own}, ["kind", "nodes"]))
    return {"anyOf": options}


def _files() -> Schema:
    entry = {
        "anyOf": [_TEXT, _table({"file": _one_or_more(_TEXT)} | {one.name: {} for one in fields(Options)}, ["file"])]
    }
    words = "A file, or a list or pattern of repeats. A table gives a `file` with the options for reading it."
    return {"description": words, "anyOf": [entry, {"type": "array", "items": entry, "minItems": 1}]}


class _Writer:
    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {"Value": _value(), "Part": _part(), "Files": _files()}
        self._names: dict[type, str] = {}

    def section(self, kind: Any) -> Schema:
        properties = {}
        for key, field in kind.model_fields.items():
            properties[key] = self.field(key, field)
            if type(field.default) in _PLAIN:
                properties[key] = properties[key] | {"default": field.default}
        properties.pop("both", None)  # where the short form of `switch_terms` is kept
        return _table(properties, [key for key, field in kind.model_fields.items() if field.is_required()])

    def field(self, key: str, field: FieldInfo) -> Schema:
        found = self.of(field.annotation, field.metadata)
        if key in FILE_KEYS and found == _NAMES:
            return _FILES
        if key in FILE_KEYS and found.get("additionalProperties") == _NAMES:
            return found | {"additionalProperties": _FILES}
        return found

    def reference(self, kind: type) -> Schema:
        if kind not in self._names:
            name = self._names[kind] = f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}"
            self.definitions[name] = self.section(kind)
        return {"$ref": f"#/$defs/{self._names[kind]}"}

    def of(self, kind: Any, notes: Sequence[Any] = (), parsed: bool = False) -> Schema:
        """`notes` are those of `Annotated`. A type that is `parsed` comes from one of muf's own readers of values."""
        if typing.get_origin(kind) is Annotated:
            inner, *more = typing.get_args(kind)
            return self.of(inner, [*more, *notes], parsed)
        notes = [one for note in notes for one in (note.metadata if isinstance(note, FieldInfo) else [note])]
        parsed = parsed or any(isinstance(note, PlainValidator) for note in notes)
        found = self._bare(kind, parsed)
        for note in notes:
            found = found | {word: getattr(note, key) for key, word in _BOUNDS.items() if hasattr(note, key)}
        options, before = [found], [note.func for note in notes if isinstance(note, BeforeValidator)]
        if "items" in found and (parsed or listed in before):
            options.insert(0, found["items"])
        for expand in before:
            options += self._short_forms(kind, expand)
        return _any_of(options)

    def _short_forms(self, kind: Any, expand: Any) -> list[Schema]:
        """Where text may stand for a table, it has the type of the key that it is put under."""
        mark = "any text"
        table = expand(mark) if any(map(is_section, choices(kind))) else None
        keys = [key for key, value in table.items() if value == mark] if isinstance(table, dict) else []
        return [
            self.field(key, one.model_fields[key]) for key in keys for one in choices(kind) if key in one.model_fields
        ]

    def _bare(self, kind: Any, parsed: bool) -> Schema:
        origin, members = typing.get_origin(kind), typing.get_args(kind)
        if origin in (typing.Union, types.UnionType):
            return _any_of([self.of(one, (), parsed) for one in members if one is not type(None)])
        if origin is Literal:
            return {"enum": list(members)}
        if origin in (list, tuple):
            return {"type": "array", "items": self.of(members[0], (), parsed)}
        if origin is dict:
            return {"type": "object", "additionalProperties": self.of(members[1], (), parsed)}
        if is_section(kind):
            return self.reference(kind)
        if kind is PartEntry:
            return {"$ref": "#/$defs/Part"}
        if kind is Value or (parsed and kind in (float, complex)):
            return _VALUE
        return {"type": _PLAIN[kind]} if kind in _PLAIN else {}


def schema_text() -> str:
    writer = _Writer()
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "A study file of muf"}
    found = head | writer.section(Study) | {"$defs": dict(sorted(writer.definitions.items()))}
    return json.dumps(found, indent=1) + "\n"
