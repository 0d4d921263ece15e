"""TOML text, with errors that quote the faulty line."""

import json
import re
import tomllib
from collections.abc import Collection, Iterable
from typing import Any

from ...engine import InputError, nesting_depth
from ..files.limits import NESTING, TOML_BYTES

# What people type that TOML does not allow, and what to do about it.
_HINTS = (
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'write straight quotes, "like these"'),
    (r"\\", "in a path, write / for each backslash"),
    (r"=\s*[-+]?\d+,\d", "outside quotes, a number needs a decimal point, not a comma"),
    (r"=\s*(True|TRUE|False|FALSE)\b", "write true and false in small letters"),
    (r";\s*$|[\d\"]\s*;", "a comment starts with #, and commas separate the items of a list"),
    (r"^[^=\[\]]*$", "a line that is only a remark starts with #"),
    (r"=\s*(?!true|false)([^\W\d]|[-+]?[\d.]+\s+[^\s#,}])", "text, and a value with a unit, go in quotes"),
)
_KEY = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
# The parser's time grows with the square of a key's parts, so these are counted first.
_DEEP_KEY = re.compile(rf"(?:^|[{{,\[])[ \t]*+(?:{_KEY}[ \t]*+\.[ \t]*+){{{NESTING.most + 1}}}", re.MULTILINE)


def parse_toml(text: str) -> dict[str, Any]:
    TOML_BYTES.check(len(text), "too long for TOML")
    too_deep = InputError(f"tables or lists are nested too deeply; the limit is {NESTING.most} levels")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {_with_hint(str(error), text)}") from None
    if nesting_depth(document) > NESTING.most:
        raise too_deep
    return document


def _with_hint(cause: str, text: str) -> str:
    """The parser's message, with the faulty line and the likely slip."""
    lines = text.rstrip("\n").split("\n")
    if "at end of document" in cause:
        return cause.replace("at end of document", f"at line {len(lines)}, the last") + "; is the file cut short?"
    if not (place := re.search(r"at line (\d+)", cause)) or int(place[1]) > len(lines):
        return cause
    line = lines[int(place[1]) - 1].strip()[:300]
    return f"{cause}: {line[:100]}" + next((f"; {hint}" for sign, hint in _HINTS if re.search(sign, line)), "")


def assignments(given: Iterable[str]) -> dict[str, Any]:
    """A table from words such as at.vgs=-1, as on a command line. Text needs no quotes."""
    lines = []
    for word in given:
        key, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"found the option '{word}'; expected KEY=VALUE")
        try:
            parse_toml(f"value = {value}")
        except InputError:
            value = json.dumps(value.strip(), ensure_ascii=False)
        lines.append(f"{key} = {value}")
        try:
            parse_toml("\n".join(lines))
        except InputError:
            raise InputError(
                f"found the option '{word}'; expected each KEY once, and quotes around a part of it that is not a word"
            ) from None
    return parse_toml("\n".join(lines))


def known_spelling(word: str, known: Iterable[Any]) -> str:
    """The known word that differs from this one only in case; or else the word, without spaces around it."""
    word, words = word.strip(), [candidate for candidate in known if isinstance(candidate, str)]
    return (
        word if word in words else next((candidate for candidate in words if candidate.lower() == word.lower()), word)
    )


def with_known_keys(table: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The table, with each key in its known spelling."""
    spellings = {name.lower(): name for name in known}
    exact, given = set(known), dict[str, str]()
    for key in table:
        usual = key if key in exact else spellings.get(key.strip().lower(), key)
        if usual in given:
            raise InputError(f"'{given[usual]}' and '{key}' are one key; give it once")
        given[usual] = key
    return {usual: table[key] for usual, key in given.items()}
