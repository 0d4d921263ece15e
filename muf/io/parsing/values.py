"""Values in a study file: a number, text with a unit and an uncertainty, or a table."""

import cmath
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from ...engine import DISTRIBUTIONS, HALF_WIDTHS, InputError, Quantity, from_distribution, suggestion
from .toml import known_spelling, with_known_keys

_DIGITS = r"(?:\d+\.?\d*|\.\d+)"
_UNSIGNED = rf"{_DIGITS}(?:[eE][-+]?\d+)?"
_REAL = rf"[-+]?{_UNSIGNED}"
_UNIT = r"[^\W\d_]{1,20}(?:/[^\W\d_]{1,20})?|%|°"
_NUMBER = (
    rf"(?P<concise>[-+]?{_DIGITS}\({_DIGITS}\)(?:[eE][-+]?\d+)?)"
    rf"|(?P<size>{_REAL})\s*[@∠]\s*(?P<angle>{_REAL})\s*(?P<angle_unit>deg|°|rad)"
    rf"|(?P<complex>(?:{_REAL}\s*(?=[-+]))?[-+]?\s*{_UNSIGNED}j)"
    rf"|(?P<real>{_REAL})"
)
_TEXT = re.compile(
    rf"\(?\s*(?:{_NUMBER})\s*(?P<unit>{_UNIT})?"
    rf"(?:\s*(?:±|\+/?-)\s*(?P<u>{_UNSIGNED})\s*(?P<close>\))?\s*(?P<u_unit>{_UNIT})?)?",
    re.IGNORECASE,
)
_TABLE_KEYS = ("value", "u", "half_width", "distribution", "dof", "origin", "id")
_PREFIXES = {
    "f": 1e-15,
    "p": 1e-12,
    "n": 1e-9,
    "u": 1e-6,
    "m": 1e-3,
    "c": 1e-2,
    "k": 1e3,
    "M": 1e6,
    "G": 1e9,
    "T": 1e12,
}
_FRACTIONS = {"%": 1e-2, "percent": 1e-2, "ppm": 1e-6}
# The prefixes that a unit has in this field, by which one in the wrong case is known: 2 PF is not in petafarads.
_USUAL_PREFIXES = {"m": "numc", "s": "fpnum", "Hz": "kMGT", "ohm": "k"}  # for the others, "fpnu"
_MILLI_OR_MEGA = ("Mm", "Ms", "MF", "MH", "MW", "Mw", "MV", "Mv", "MA", "Ma", "MOHM", "mHz")
_EXAMPLES = {"m": '"13.004(3) mm" or "200 ± 20 um"', "Hz": '"1.5 GHz"', "": '"1 ± 0.02", "0.1+0.2j" or "0.5 @ 30 deg"'}


@dataclass(frozen=True)
class Value:
    """In SI units. `u` is the standard uncertainty."""

    value: Any
    u: float = 0.0
    distribution: str = "normal"
    dof: float = math.inf
    origin: str | None = None
    id: str | None = None

    def quantity(self, name: str, origin: str, key: str, content: str) -> Quantity:
        """With no `id`, it is identified by its key and by the content of the measurement that it describes."""
        if not self.u:
            return Quantity(self.value)
        identity = self.id or f"{key}:{content}"
        return from_distribution(
            name, self.value, self.u, self.distribution, dof=self.dof, origin=self.origin or origin, id=identity
        )


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _scale(found: str | None, unit: str) -> float:
    if not found or found.lower() == unit.lower():
        return 1.0
    if not unit and found.lower() in _FRACTIONS:
        return _FRACTIONS[found.lower()]
    if unit and found[1:].lower() == unit.lower():
        if found in _MILLI_OR_MEGA:
            raise InputError(
                f"found the unit '{found}', which could mean milli or mega; correct its case, or use {unit}"
            )
        if (prefix := known_spelling(found[0].replace("\u039c", "u"), _USUAL_PREFIXES.get(unit, "fpnu"))) in _PREFIXES:
            return _PREFIXES[prefix]
    # To pint a mil is an angle, and a radian per second is one hertz.
    if unit and found.replace("/", "").isalpha() and (unit != "Hz" or found.lower().endswith(("hz", "hertz"))):
        import pint

        with suppress(pint.PintError, ValueError, AttributeError, TypeError):
            return float(
                _registry().Quantity(1.0, "thou" if found.lower() in ("mil", "mils") else found).to(unit).magnitude
            )
    raise InputError(
        f"found the unit '{found}'; expected " + (f"one that converts to {unit}" if unit else "none, or %")
    )


def _with_points(text: str) -> str:
    """With points for decimal commas. One comma that cannot mark thousands shows that none does."""
    numbers = re.findall(r"\d+(?:,\d+)+", text[:200])
    if not numbers or "." in text or any(number.count(",") > 1 for number in numbers):
        return text
    if all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", number) for number in numbers):
        raise InputError(f"in '{text[:60]}', the comma could mark thousands or decimals; write a decimal point")
    return re.sub(r"(?<=\d),(?=\d)", ".", text)


def _from_text(text: str, unit: str) -> Value:
    cleaned = re.sub(r"^\(([^()±]*\d[jJ])\)", r"\1", _with_points(text.strip()))  # as Python prints a complex number
    found = _TEXT.fullmatch(cleaned) if len(cleaned) < 200 else None
    if not found or (found["concise"] and found["u"]) or cleaned.startswith("(") != bool(found["close"]):
        raise InputError(f"cannot read '{text[:60]}'; expected a value such as {_EXAMPLES.get(unit, _EXAMPLES[''])}")
    value: Any
    u = float(found["u"] or 0)
    if found["concise"]:
        from uncertainties import ufloat_fromstr

        zero = not float(re.split(r"[()]", found["concise"])[1])
        parsed = None if zero else ufloat_fromstr(found["concise"].lower())
        value, u = (parsed.n, parsed.s) if parsed else (float(re.sub(r"\(.*\)", "", found["concise"])), 0.0)
    elif found["size"]:
        turn = float(found["angle"])
        value = cmath.rect(float(found["size"]), turn if found["angle_unit"].lower() == "rad" else math.radians(turn))
    else:
        value = complex("".join(found["complex"].split())) if found["complex"] else float(found["real"])
    if (
        (found["u_unit"] or "").lower() in _FRACTIONS
        and not found["close"]
        and (found["unit"] or "").lower() not in _FRACTIONS
    ):
        value *= _scale(found["unit"], unit)
        return Value(value, abs(value) * u * _FRACTIONS[found["u_unit"].lower()])
    return Value(
        value * _scale(found["unit"] or found["u_unit"], unit), u * _scale(found["u_unit"] or found["unit"], unit)
    )


def _from_table(table: dict[str, Any], unit: str) -> Value:
    table = with_known_keys(table, _TABLE_KEYS)
    for key in table:
        if key not in _TABLE_KEYS:
            raise InputError(f"unknown key '{key}'; {suggestion(key, _TABLE_KEYS)}")
    if "value" not in table or isinstance(table["value"], dict):
        raise InputError("the table form needs a `value`")
    base = parse(table["value"], unit, allow_complex=True)
    widths = [key for key in ("u", "half_width") if key in table]
    if len(widths) + bool(base.u) != 1 and (widths or set(table) != {"value"}):
        raise InputError("expected exactly one of `u`, `half_width` or an uncertainty in the value's text")
    distribution = table.get("distribution", "rectangular" if "half_width" in table else "normal")
    distribution = known_spelling(str(distribution), DISTRIBUTIONS)
    if distribution not in DISTRIBUTIONS:
        raise InputError(f"unknown distribution '{distribution}'; {suggestion(str(distribution), DISTRIBUTIONS)}")
    if "half_width" in table and distribution == "normal":
        raise InputError("a normal distribution has no half_width; give its `u`")
    u = base.u
    if widths:
        given = table[widths[0]]
        relative = isinstance(given, str) and given.strip().lower().endswith(tuple(_FRACTIONS))
        u = abs(base.value) * exact(given, "") if relative else exact(given, unit)
        if u < 0:
            raise InputError(f"{widths[0]} is {given}; expected zero or more")
    dof = table.get("dof", math.inf)
    if isinstance(dof, bool) or not isinstance(dof, int | float) or not dof > 0:
        raise InputError(f"dof is {dof!r}; expected a positive number")
    for key in ("origin", "id"):
        if not (isinstance(table.get(key, "text"), str) and table.get(key, "text")):
            raise InputError(f"{key} is {table[key]!r}; expected text")
    u /= HALF_WIDTHS[distribution] if "half_width" in table else 1
    return Value(base.value, u, distribution, float(dof), table.get("origin"), table.get("id"))


def parse(given: Any, unit: str, allow_complex: bool = False) -> Value:
    """`unit` is the SI unit that the key has, or "" for none."""
    try:
        if isinstance(given, dict):
            found = _from_table(given, unit)
        elif isinstance(given, str):
            found = _from_text(given, unit)
        elif isinstance(given, int | float) and not isinstance(given, bool):
            found = Value(float(given))
        else:
            example = _EXAMPLES.get(unit, _EXAMPLES[""])
            raise InputError(f"found {given!r}; expected a number, or text such as {example}")
    except InputError:
        raise
    except (OverflowError, ValueError):  # a number beyond the range of floats
        found = Value(math.inf)
    if not (cmath.isfinite(found.value) and math.isfinite(found.u)):
        raise InputError(f"found {given!r}; expected a finite value")
    if isinstance(found.value, complex) and not allow_complex:
        raise InputError(f"found {given!r}; expected a real value")
    return found


def parse_complex(given: Any, unit: str = "") -> Value:
    """The uncertainty then applies to the real and to the imaginary part, even if the value is written as real."""
    found = parse(given, unit, allow_complex=True)
    return replace(found, value=complex(found.value))


def exact(given: Any, unit: str) -> float:
    found = parse(given, unit)
    if found.u:
        raise InputError(f"found {given!r}; this value takes no uncertainty")
    return float(found.value)
