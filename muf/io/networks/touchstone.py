"""Touchstone files. scikit-rf parses them, once we have checked every line and can name a faulty one."""

import cmath
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...engine import Array, Complex, InputError, Real, suggestion, warn
from ...rf.reference import Reference
from ...rf.sparameters import SParameters
from ..files.limits import POINTS, PORTS
from ..parsing.options import UNITS, Options
from ..parsing.text import NumberLine, check_last_number, number, split_numbers
from ..waves.wnp import is_title, ports_in_width, ratios

_FORMATS, _PARAMETERS = ("ri", "ma", "db"), ("s", "y", "z", "g", "h")
_NOISE_NUMBERS = 5
# Touchstone has no complex impedances. These comments, which scikit-rf reads, stand in for them.
_PORT_IMPEDANCE, _POWER_WAVES = "! Port Impedance", "S-parameter uses the power definition"
_STATED, _NOMINAL = "Reference impedance: ", "The 50 ohm of the option line is only nominal"
_UNKEPT = "port impedances that change with frequency, or are not those of power waves"
_CHOICES = {"[two-port data order]": ("12_21", "21_12"), "[matrix format]": ("full", "lower", "upper")}
_USED = ("[number of ports]", *_CHOICES, "[reference]", "[mixed-mode order]")
_SKIPPED = ("[noise data]", "[begin information]", "[end]")
_KEYWORDS = (
    *_USED, *_SKIPPED,
    "[version]", "[number of frequencies]", "[number of noise frequencies]", "[network data]", "[end information]",
)  # fmt: skip


def ports_in_name(path: Path) -> int | None:
    found = re.fullmatch(r"\.s([1-9]\d{0,2})p", path.suffix.lower())
    return PORTS.check(int(found[1]), path) if found else None


@dataclass(frozen=True)
class OptionLine:
    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    ohms: tuple[complex, ...] = (50.0,)  # version 2.1 allows one for each port


def option_line(path: Path, line: int, text: str) -> OptionLine:
    words = [word for one in text.lower().replace(";", " ").split()[::-1] if (word := one.strip(","))]
    found = OptionLine()
    while words:
        word = words.pop()
        if word == "r" and words:
            ohms = [words.pop()]
            while words and words[-1][0].isdigit():
                ohms.append(words.pop())
            found = replace(found, ohms=tuple(complex(_impedance(one, path, line)) for one in ohms))
        elif word in UNITS:
            found = replace(found, unit=word)
        elif word in _FORMATS:
            found = replace(found, form=word)
        elif word in _PARAMETERS:
            found = replace(found, parameter=word)
        else:
            raise InputError(f"{path}, line {line}: unknown option '{word[:40]}'; expected such as '# GHz S RI R 50'")
    return found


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
    if name == "[version]" and not re.fullmatch(r"[12]([.,][01])?", value):
        raise InputError(f"{path}, line {line}: the version is '{value[:40]}'; expected 2.0 or 2.1")
    if name == "[reference]":
        value = " ".join(_impedance(token, path, line) for token in value.split())
    return name, value


def _ports_in_data(data: Sequence[NumberLine]) -> int | None:
    """Of a file under another name. Only the first line of a frequency has an odd count of numbers."""
    second = next((at for at, row in enumerate(data) if at and len(row.tokens) % 2), len(data))
    return ports_in_width(sum(len(row.tokens) for row in data[:second]), 2)


def read_touchstone(text: str, path: Path, given: Options) -> SParameters:
    keywords: dict[str, str] = {}
    options, title = None, None
    data: list[NumberLine] = []
    impedances: set[str] = set()
    section = "[network data]"
    for line, whole in enumerate(text.split("\n"), 1):
        content = whole.partition("!")[0].strip()
        if whole.strip().lower().startswith(_PORT_IMPEDANCE.lower()):
            impedances.add(" ".join(whole.strip()[len(_PORT_IMPEDANCE) :].split()))
        if section == "[begin information]" and not content.lower().startswith("[end information]"):
            continue
        if content.startswith("#"):
            options = options or option_line(path, line, content[1:])
        elif content.startswith("["):
            section, value = _keyword(path, line, content)
            keywords[section] = value
        elif content and section == "[reference]" and not _has_all_references(keywords):
            keywords[section] += "".join(f" {_impedance(token, path, line)}" for token in content.split())
        elif not (data or options or keywords) and is_title(content):
            title = title or (line, content)
        elif section not in _SKIPPED and (tokens := split_numbers(content)):
            data.append(NumberLine(line, tokens))
    if title and options is None:  # it may be an option line that lost its mark, or name other units
        raise InputError(f"{path}, line {title[0]}: found '{title[1][:40]}'; expected such as '# GHz S RI R 50'")
    if not data:
        raise InputError(f"{path}: the file holds no data, only a header")
    if options is None:
        warn(f"{path} has no option line, and is read as NIST's tools write such files: '# GHz S RI R 50'")
    ports = ports_in_name(path) or _ports_in_data(data)
    if "[number of ports]" in keywords:
        ports = int(keywords["[number of ports]"]) if re.fullmatch(r"\d{1,4}", keywords["[number of ports]"]) else None
    if not ports:
        raise InputError(f"{path}: neither its name (.s2p) nor a [Number of Ports] line gives the number of ports")
    PORTS.check(ports, path)
    POINTS.check(len(data), path)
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
    options = options or OptionLine(form="ri")
    options = replace(options, unit=given.unit or options.unit)
    freq_hz, s, ohms = _parse(path, options, keywords | {"[number of ports]": str(ports)}, records)
    return SParameters.from_arrays(freq_hz, s, reference=_reference(ohms, impedances, text[:5000]), source=str(path))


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
    path: Path, options: OptionLine, keywords: dict[str, str], records: list[NumberLine]
) -> tuple[Real, Complex, Complex]:
    """The frequencies, the S-parameters and each port's impedance."""
    from skrf.io.touchstone import Touchstone

    if len(options.ohms) > 1:
        keywords = {"[reference]": " ".join(repr(one.real) for one in options.ohms)} | keywords
    if "[reference]" in keywords and not _has_all_references(keywords):
        raise InputError(f"{path}: [Reference] is '{keywords['[reference]'][:60]}'; expected one number for each port")
    first = options.ohms[0]
    header = [
        "[Version] 2.0",
        f"# {options.unit} s {options.form} r {first if first.imag else first.real!r}",
        *(f"{key} {keywords[key]}" for key in _USED if key in keywords),
        "[Network Data]",
    ]
    stream = io.StringIO("\n".join([*header, *(" ".join(record.tokens) for record in records), ""]))
    stream.name = "checked.ts"
    try:
        with np.errstate(all="ignore"):
            parsed = Touchstone(stream)
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: not a valid Touchstone header ({error})") from None
    s, ohms = parsed.s, np.asarray(parsed.z0, complex)
    if options.parameter != "s":  # version 1 divides them by the reference impedance
        in_ohms = keywords.get("[version]", "1").startswith("2")
        s = to_s(options.parameter, s, ohms if in_ohms else np.ones(ohms.shape), str(path))
    bad = ~np.isfinite(s).all(axis=(1, 2))
    if bad.any():
        warn(f"{path}, line {records[bad.argmax()].line}: a reading is not a number; {bad.sum()} frequencies are lost")
    return parsed.f, np.where(np.isfinite(s), s, np.nan), ohms[0]


def to_s(letter: str, matrix: Complex, ohms: Array, place: str) -> Complex:
    """Power-wave S-parameters from Z, Y, H or G (frequency, port, port), for impedances (frequency, port)."""
    ports = matrix.shape[-1]
    if (letter in "hg" and ports != 2) or not (ohms.real > 0).all():
        raise InputError(f"{place}: {letter.upper()}-parameters need positive impedances, and H and G two ports")
    # Each column is one experiment: a unit current or voltage at one port gives the others.
    gives_volts = np.array({"z": [True], "y": [False], "h": [True, False], "g": [False, True]}[letter])[:, None]
    volts, amps = np.where(gives_volts, matrix, np.eye(ports)), np.where(gives_volts, np.eye(ports), matrix)
    z = ohms[..., None]
    with np.errstate(all="ignore"):
        return ratios((volts + z * amps) / np.sqrt(z.real), (volts - z.conj() * amps) / np.sqrt(z.real))


def stated_reference(ohms: Complex) -> Reference:
    """From a file's impedances (frequency, port)."""
    if not np.allclose(ohms, ohms[0], rtol=1e-12, atol=0):
        return Reference(_UNKEPT)
    if not (ohms.real > 0).all():  # raw data may state anything
        return Reference(f"{', '.join(f'{one:g}' for one in dict.fromkeys(ohms[0].real))} ohm, as the file says")
    found = Reference().at(ohms[0])
    return replace(found, impedance=f"{found.impedance}, as the file says")


def _reference(ohms: Complex, comments: set[str], head: str) -> Reference:
    """`comments` holds what follows each "! Port Impedance", which overrides the option line."""
    if comments:
        with suppress(ValueError):
            (stated,) = {tuple(map(float, one.split())) for one in comments}
            each = np.array(stated).view(complex).reshape(len(ohms))
            if _POWER_WAVES in head or not each.imag.any():  # for real ones, all definitions of waves agree
                return Reference().at(each)
        return Reference(_UNKEPT)
    if f"! {_NOMINAL}" in head and (words := re.search(rf"^! {_STATED}(.+)", head, re.MULTILINE)):
        return Reference(words[1])
    return stated_reference(ohms[None])


def ohms_to_write(reference: Reference, ports: int, path: Path) -> Complex:
    """Each port's impedance, for a format that must state a number."""
    if reference.impedance == _UNKEPT:
        raise InputError(f"{path}: the data refer to {_UNKEPT}, and muf cannot write those; renormalise them first")
    if not reference.ohms:
        warn(f"{path}: the reference impedance is {reference.impedance}, so the 50 ohm in the file is only a label")
    return np.broadcast_to(np.array(reference.ohms or [50], complex), ports).copy()


def touchstone_text(network: SParameters, comments: Sequence[str] = (), unit: str = "Hz", version: int = 1) -> str:
    """The nominal values as Touchstone 1, or as version 2 if the ports' impedances differ."""
    reference, ports, s = network.reference, network.ports, network.s.nominal.values
    notes = [*comments, _STATED + reference.impedance, f"Reference plane: {reference.plane}"]
    after = ""
    if np.imag(reference.ohms).any():
        after = f"\n{_PORT_IMPEDANCE} " + " ".join(f"{one.real:.15g} {one.imag:.15g}" for one in network.ohms)
        reference = replace(reference, ohms=())
        notes.append(_POWER_WAVES)
    if not reference.ohms:
        notes.append(_NOMINAL)
    lines = [f"! {' '.join(note.split())}" for note in notes]
    options = f"# {unit} S RI R {reference.ohms[0].real if reference.ohms else 50:.15g}"
    version = 2 if len(reference.ohms) > 1 else version
    if version == 2:
        lines += ["[Version] 2.0", options, f"[Number of Ports] {ports}"]
        lines += ["[Two-Port Data Order] 21_12"] * (ports == 2) + [f"[Number of Frequencies] {len(s)}"]
        each = " ".join(f"{one.real:.15g}" for one in reference.ohms)
        lines += [f"[Reference] {each}"] * (len(reference.ohms) > 1) + ["[Network Data]"]
    else:
        lines.append(options)
    for freq_hz, matrix in zip(
        network.freq_hz, s.swapaxes(1, 2).reshape(len(s), 1, -1) if ports < 3 else s, strict=True
    ):
        fours = [row[start : start + 4] for row in matrix for start in range(0, len(row), 4)]
        body = "\n  ".join(" ".join(f"{one.real:.16e} {one.imag:.16e}" for one in four) for four in fours)
        lines.append(f"{freq_hz / UNITS[unit.lower()]:.15g} {body}{after}")
    return "\n".join([*lines, *["[End]"] * (version == 2), ""])
