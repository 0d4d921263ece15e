"""Touchstone files. scikit-rf parses them, once we have checked every line and can name a faulty one."""

import cmath
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..engine.errors import InputError, suggestion, warn
from ..rf.reference import Reference
from ..rf.sparameters import SParameters
from .text import NumberLine, check_last_number, number, read_text, split_numbers

_UNITS, _FORMATS, _PARAMETERS = ("hz", "khz", "mhz", "ghz"), ("ri", "ma", "db"), ("s", "y", "z", "g", "h")
_NOISE_NUMBERS = 5
# Touchstone has no complex impedances. These comments, which scikit-rf reads, stand in for them.
_PORT_IMPEDANCE, _POWER_WAVES = "! Port Impedance", "S-parameter uses the power definition"
_CHOICES = {"[two-port data order]": ("12_21", "21_12"), "[matrix format]": ("full", "lower", "upper")}
_USED = ("[number of ports]", *_CHOICES, "[reference]", "[mixed-mode order]")
_SKIPPED = ("[noise data]", "[begin information]", "[end]")
_KEYWORDS = (
    *_USED, *_SKIPPED,
    "[version]", "[number of frequencies]", "[number of noise frequencies]", "[network data]", "[end information]",
)  # fmt: skip


def ports_in_name(path: Path) -> int | None:
    found = re.fullmatch(r"\.s([1-9]\d{0,2})p", path.suffix.lower())
    return int(found[1]) if found else None


def _option_line(path: Path, line: int, text: str) -> str:
    """The options in the order that scikit-rf expects; the format allows any."""
    words = text.lower().replace(";", " ").split()
    unit, parameter, form, ohms = "ghz", "s", "ma", "50"
    while words:
        word = words.pop(0).strip(",")
        if word == "r" and words:
            ohms = _impedance(words.pop(0).strip(","), path, line)
        elif word in _UNITS + _FORMATS + _PARAMETERS:
            unit, form = word if word in _UNITS else unit, word if word in _FORMATS else form
            parameter = word if word in _PARAMETERS else parameter
        elif word:
            raise InputError(f"{path}, line {line}: unknown option '{word[:40]}'; expected such as '# GHz S RI R 50'")
    if parameter != "s":
        raise InputError(f"{path}, line {line}: the file holds {parameter.upper()}-parameters; expected S-parameters")
    return f"# {unit} s {form} r {ohms}"


def _impedance(token: str, path: Path, line: int) -> str:
    """A checked reference impedance. scikit-rf writes complex ones, which the format does not have."""
    try:
        ohms = complex(token.replace(",", "."))
    except ValueError:
        ohms = cmath.nan
    if not cmath.isfinite(ohms) or ohms.real < 0:
        raise InputError(f"{path}, line {line}: the reference impedance is '{token[:40]}'; expected a number of ohms")
    return repr(ohms if ohms.imag else ohms.real)


def _keyword(path: Path, line: int, content: str) -> tuple[str, str]:
    name, _, value = " ".join(content.lower().split()).partition("]")
    name, value = f"{name}]", value.strip()
    if name not in _KEYWORDS:
        raise InputError(f"{path}, line {line}: unknown keyword '{name[:40]}'; {suggestion(name, _KEYWORDS)}")
    if name in _CHOICES and value not in _CHOICES[name]:
        raise InputError(f"{path}, line {line}: {name} is '{value[:40]}'; expected {' or '.join(_CHOICES[name])}")
    if name == "[reference]":
        value = " ".join(_impedance(token, path, line) for token in value.split())
    return name, value


def read_touchstone(path: Path) -> SParameters:
    text = read_text(path)
    keywords: dict[str, str] = {}
    options, data = None, []
    impedances: set[str] = set()
    section = "[network data]"
    for line, whole in enumerate(text.split("\n"), 1):
        content = whole.partition("!")[0].strip()
        if whole.strip().lower().startswith(_PORT_IMPEDANCE.lower()):
            impedances.add(whole.strip()[len(_PORT_IMPEDANCE) :] if _POWER_WAVES in text[:5000] else "")
        if section == "[begin information]" and not content.lower().startswith("[end information]"):
            continue
        if content.startswith("#"):
            options = options or _option_line(path, line, content[1:])
        elif content.startswith("["):
            section, value = _keyword(path, line, content)
            keywords[section] = value
        elif content and section == "[reference]" and not _has_all_references(keywords):
            keywords[section] += "".join(f" {_impedance(token, path, line)}" for token in content.split())
        elif section not in _SKIPPED and (tokens := split_numbers(content)):
            data.append(NumberLine(line, tokens))
    if not data:
        raise InputError(f"{path}: the file holds no data, only a header")
    if options is None:
        warn(f"{path} has no option line, and is read as NIST's tools write such files: '# GHz S RI R 50'")
    ports = ports_in_name(path)
    if "[number of ports]" in keywords:
        ports = int(keywords["[number of ports]"]) if re.fullmatch(r"\d{1,4}", keywords["[number of ports]"]) else None
    if not ports:
        raise InputError(f"{path}: neither its name (.s2p) nor a [Number of Ports] line gives the number of ports")
    triangular = keywords.get("[matrix format]", "full") != "full"
    records = _records(
        path, data, 1 + (ports * (ports + 1) if triangular else 2 * ports**2), "[version]" not in keywords
    )
    check_last_number(path, text, [record.tokens[-1] for record in records], data[-1].line)
    stated = keywords.get("[number of frequencies]", str(len(records)))
    if stated != str(len(records)):
        raise InputError(f"{path}: found {len(records)} frequencies, but its header says {stated}; is it cut short?")
    if "[mixed-mode order]" in keywords:
        warn(f"{path} holds mixed-mode parameters: its ports are modes, and not the analyser's ports")
    if triangular:
        keywords["[two-port data order]"] = "12_21"  # symmetric, and scikit-rf fills only this order correctly
    return _parse(path, options or "# ghz s ri r 50", keywords | {"[number of ports]": str(ports)}, records, impedances)


def _has_all_references(keywords: dict[str, str]) -> bool:
    return str(len(keywords["[reference]"].split())) == keywords.get("[number of ports]")


def _records(path: Path, data: Sequence[NumberLine], width: int, whole_pairs: bool) -> list[NumberLine]:
    """Join the lines of each frequency, and check the numbers, their count and the order of frequencies.

    With `whole_pairs` an odd count of numbers starts a frequency, so that three one-port lines are not one two-port.
    """
    records: list[NumberLine] = []
    last = -np.inf
    for place, row in enumerate(data):
        values = [number(token, path, row.line) for token in row.tokens]
        if records and len(records[-1].tokens) < width:
            if whole_pairs and len(row.tokens) % 2 and place < len(data) - 1:
                raise InputError(
                    f"{path}, line {records[-1].line}: found {len(records[-1].tokens)} numbers for this frequency; "
                    f"expected {width}"
                )
            records[-1].tokens.extend(row.tokens)
        elif values[0] > last and 0 <= values[0] < np.inf:
            records.append(NumberLine(row.line, list(row.tokens)))
            last = values[0]
        elif width == 9 and records and all(len(rest.tokens) == _NOISE_NUMBERS for rest in data[place:]):
            warn(f"{path}, line {row.line}: the noise parameters from here on are not used")
            break
        else:
            raise InputError(f"{path}, line {row.line}: the frequency is {row.tokens[0]}; expected rising frequencies")
        found = len(records[-1].tokens)
        if found > width or (found < width and place == len(data) - 1):
            cut = "; is the file cut short?" if found < width else ""
            count = found if found < width or records[-1].line == row.line else found - len(row.tokens)
            raise InputError(
                f"{path}, line {records[-1].line}: found {count} numbers for this frequency; expected {width}{cut}"
            )
    return records


def _parse(
    path: Path, options: str, keywords: dict[str, str], records: list[NumberLine], impedances: set[str]
) -> SParameters:
    from skrf.io.touchstone import Touchstone

    header = [
        "[Version] 2.0",
        options,
        *(f"{key} {keywords[key]}" for key in _USED if key in keywords),
        "[Network Data]",
    ]
    if "[reference]" in keywords and not _has_all_references(keywords):
        raise InputError(f"{path}: [Reference] is '{keywords['[reference]'][:60]}'; expected one number for each port")
    stream = io.StringIO("\n".join([*header, *(" ".join(record.tokens) for record in records), ""]))
    stream.name = "checked.ts"
    try:
        with np.errstate(all="ignore"):
            parsed = Touchstone(stream)
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: not a valid Touchstone header ({error})") from None
    bad = ~np.isfinite(parsed.s).all(axis=(1, 2))
    if bad.any():
        warn(f"{path}, line {records[bad.argmax()].line}: a reading is not a number; {bad.sum()} frequencies are lost")
    each = np.asarray(parsed.z0[0], complex).tolist()
    each = each[:1] if len(set(each)) == 1 else each
    words = ", ".join(f"{one if one.imag else one.real:g}" for one in each)
    ohms = () if any(one.imag for one in each) else tuple(one.real for one in each)
    reference = Reference(f"{words} ohm, as the file says", ohms=ohms)
    if impedances:
        reference = Reference("the port impedances in the file's comments")
        with suppress(ValueError):  # they are numbers to us only if they are constant, and of power waves
            (stated,) = impedances
            reference = reference.at(np.array(stated.split(), float).view(complex).reshape(parsed.rank))
    values = np.where(np.isfinite(parsed.s), parsed.s, np.nan)
    return SParameters.from_arrays(parsed.f, values, reference=reference, source=str(path))


def touchstone_text(network: SParameters, comments: Sequence[str] = ()) -> str:
    """The nominal values as Touchstone 1, or as version 2 if the ports' impedances differ."""
    reference, ports, s = network.reference, network.ports, network.s.nominal.values
    notes = [*comments, f"Reference impedance: {reference.impedance}", f"Reference plane: {reference.plane}"]
    after = ""
    if np.imag(reference.ohms).any():
        after = f"\n{_PORT_IMPEDANCE} " + " ".join(f"{one.real:.15g} {one.imag:.15g}" for one in network.ohms)
        reference = replace(reference, ohms=())
        notes.append(_POWER_WAVES)
    if not reference.ohms:
        notes.append("The 50 ohm of the option line is only nominal")
    lines = [f"! {' '.join(note.split())}" for note in notes]
    options = f"# Hz S RI R {reference.ohms[0] if reference.ohms else 50:.12g}"
    if len(reference.ohms) > 1:
        lines += ["[Version] 2.0", options, f"[Number of Ports] {ports}"]
        lines += ["[Two-Port Data Order] 21_12"] * (ports == 2) + [f"[Number of Frequencies] {len(s)}"]
        lines += [f"[Reference] {' '.join(f'{one:.12g}' for one in reference.ohms)}", "[Network Data]"]
    else:
        lines.append(options)
    for freq_hz, matrix in zip(
        network.freq_hz, s.swapaxes(1, 2).reshape(len(s), 1, -1) if ports < 3 else s, strict=True
    ):
        fours = [row[start : start + 4] for row in matrix for start in range(0, len(row), 4)]
        body = "\n  ".join(" ".join(f"{one.real:.15e} {one.imag:.15e}" for one in four) for four in fours)
        lines.append(f"{freq_hz:.15g} {body}{after}")
    return "\n".join([*lines, *["[End]"] * (len(reference.ohms) > 1), ""])
