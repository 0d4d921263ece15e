"""TOML text, with errors that quote the faulty line."""

import re
import tomllib
from typing import Any

from ..engine.errors import InputError


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause, lines = str(error), text.rstrip("\n").split("\n")
    if "end of document" in cause:
        cause = cause.replace("end of document", f"line {len(lines)}, the last") + "; is the file cut short?"
    elif (place := re.search(r"at line (\d+)", cause)) and int(place[1]) <= len(lines):
        line = lines[int(place[1]) - 1].strip()
        cause += f": {line[:100]}" + ("; in a path, write / for each backslash" if "\\" in line else "")
    raise InputError(f"not valid TOML: {cause}")
