"""Large-signal waves in MDIF, one block for each state: an NVNA's export, or AWR's load-pull file."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...engine import COLUMNS, DETAILS, Array, InputError, Quantity, Real, warn
from ...rf import grids
from ...rf.reference import Reference
from ...rf.waves import Waves
from ..files.limits import HARMONICS, PORTS
from ..parsing.mdif import Block, check_alike
from ..parsing.options import SCALES, Options, chosen

_ROLE = re.compile(r"([abvi])([1-9]\d{0,2})|freq|harm")
_WAVE = re.compile(r"(?:\b|^re|^im|^real|^imag)([ab]) ?([1-9]\d{0,2})(?!\d)")
_PARTS = (("re", "im"), ("real", "imag"), ("r", "i"), ("x", "y"))
_POLAR = re.compile(r"(?<!i)mag|abs|ampl|db|deg|phase|ang|rad")
_FREQUENCY = re.compile(r"f(?:req(?:uency)?)?\[?([kmg]?hz)?\]?")
_RESERVED = (
    *COLUMNS, *DETAILS, "state", "harmonic", "port", "freq_hz", "a_re", "a_im", "b_re", "b_im", "v_dc", "i_dc",
    "sample", "source", "supply", "wave", "point", "member", "node", "term", "output",
)  # fmt: skip

Roles = dict[str, Any]  # such as "a1": a column's or a variable's title, or the titles of Re and Im


def _waves_in_titles(head: Block) -> Roles:
    """Waves whose titles say more than their role: A1_wave, or Re and Im in columns such as A1_re and imA1."""
    each: dict[str, list[str]] = {}
    for title in head.types:
        if named := _WAVE.search(title.lower().replace("_", " ")):
            each.setdefault(named[1] + named[2], []).append(title)
    found: Roles = {}
    for role, titles in each.items():
        parts = {re.sub(rf"{role}|_", "", title.lower().replace("_", "")): title for title in titles}
        pair = next(([parts[x], parts[y]] for x, y in _PARTS if x in parts and y in parts), None)
        if pair and all(head.types[title] == "real" for title in pair):
            found[role] = pair
        elif [head.types[title] for title in titles] == ["complex"]:
            found[role] = titles[0]
    return found


def _roles(head: Block, options: Options) -> Roles:
    found = _waves_in_titles(head)
    for title in (*head.variables, *head.columns):
        plain = re.sub(r"_|dc", "", title.lower())
        plain = "freq" if _FREQUENCY.fullmatch(plain) else {"harmonic": "harm"}.get(plain, plain)
        kind = head.types.get(title)
        if _ROLE.fullmatch(plain) and (kind == "complex" if plain[0] in "ab" else kind or plain[0] in "vi"):
            found[plain] = title
    for role, titles in options.columns.items():
        if not _ROLE.fullmatch(role.lower()):
            raise InputError(f"{head.path}: columns.{role} is unknown; expected freq, or such as a1, b1, v1 and i1")
        found[role.lower()] = titles
    titles, kinds = list(head.types), list(head.types.values())
    unnamed = not any(role[0] in "ab" for role in found)
    if unnamed and kinds[1:] == ["real"] * 8 and any(_POLAR.search(title.lower()) for title in titles[1:]):
        raise head.error(f"has sizes and angles, such as {', '.join(titles[1:3])}; expected Re and Im of each wave")
    if unnamed and kinds[1:] in (["complex"] * 4, ["real"] * 8):
        waves = titles[1:] if len(titles) == 5 else list(zip(titles[1::2], titles[2::2], strict=True))
        found |= dict(zip(("freq", "a1", "b1", "a2", "b2"), (titles[0], *waves), strict=True))
        warn(
            f"{head.path}: the columns {', '.join(titles)} are taken as the frequency, A1, B1, A2 and B2; "
            "say what they are in the option `columns`"
        )
    if "a1" not in found:
        raise head.error(
            f"has the columns {', '.join(titles[:12])}, which are neither S-parameters nor known waves; name them as "
            'in columns = { freq = "F", a1 = "in_1", b1 = "out_1", a2 = "in_2", b2 = "out_2" }'
        )
    if "freq" not in found and "harm" not in found and kinds[0] == "real":
        found["freq"] = titles[0]
    taken: dict[str, str] = {}
    for role, own in found.items():
        for title in _listed(own) if role[0] in "ab" else ():
            if taken.setdefault(title.lower(), role) != role:
                raise head.error(f"would give {title} as both {taken[title.lower()]} and {role}; check `columns`")
    return found


def _listed(titles: Any) -> list[str]:
    return [titles] if isinstance(titles, str) else list(titles)


def _unit(title: Any) -> str:
    """That of a column of frequencies: Hz, unless its title has another."""
    named = _FREQUENCY.fullmatch(str(title).lower().replace("_", ""))
    return (named and named[1]) or "hz"


def _gathered(blocks: Sequence[Block], titles: Any, real: bool = False) -> Array:
    """(state, row)"""
    if not isinstance(titles, str):
        return _gathered(blocks, titles[0], True) + 1j * _gathered(blocks, titles[1], True)
    if real and isinstance(blocks[0].variables.get(titles), int | float):
        return np.array([[block.variables[titles]] for block in blocks]).real
    blocks[0].numbers(titles, real)
    title = str(blocks[0].title(titles))
    return np.array([block.columns[title] for block in blocks])


def _real(blocks: Sequence[Block], titles: Any) -> Real:
    """A frequency or a DC reading, which some files give the type complex."""
    is_column = not isinstance(titles, str) or blocks[0].title(titles)
    values = _gathered(blocks, titles, real=not is_column)
    if np.nan_to_num(values.imag[:, 0]).any():
        raise blocks[0].error(f"has complex values for {titles}; expected real ones")
    return values.real


def _labels(blocks: Sequence[Block], used: Sequence[Any]) -> dict[str, Array]:
    labels: dict[str, Array] = {}
    for name in (one for one in blocks[0].variables if one not in used):
        values = np.array([block.variables[name] for block in blocks])
        name = f"{name}_label" if name.lower() in _RESERVED or name.startswith("muf_") else name
        parts = {f"{name}_re": values.real, f"{name}_im": values.imag} if values.dtype.kind == "c" else {name: values}
        labels |= parts
    return labels


def _stated(name: str, header: Block | None, blocks: Sequence[Block]) -> Array | None:
    """Each state's value of what AWR's files have in their header, or as a variable if it was swept."""
    key = next((one for one in blocks[0].variables if one.lower() == name.lower()), None)
    if key and not isinstance(blocks[0].variables[key], str):
        return np.array([block.variables[key] for block in blocks])
    if blocks[0].title(name):
        return _gathered(blocks, name)[:, 0]
    return np.repeat(header.numbers(name), len(blocks)) if header and header.title(name) else None


def _harmonics(blocks: Sequence[Block], roles: Roles, header: Block | None, options: Options) -> tuple[Real, Real]:
    """Each state's fundamental, and each row's harmonic, which is 0 for DC."""
    if "freq" in roles:
        freq_hz = _real(blocks, roles["freq"]) * options.hertz(_unit(roles["freq"]))
        fundamental = np.where(freq_hz > 0, freq_hz, np.inf).min(axis=1)
        fundamental = np.full(len(blocks), options.fundamental) if options.fundamental else fundamental
        with np.errstate(all="ignore"):
            numbers = freq_hz / fundamental[:, None]
    else:
        stated = np.full(len(blocks), options.fundamental) if options.fundamental else _stated("F1", header, blocks)
        if "harm" not in roles or stated is None:
            raise blocks[0].error("has no frequency; name its column in `columns`, or give the `fundamental`")
        numbers, fundamental = (
            _real(blocks, roles["harm"]),
            stated.real * (1 if options.fundamental else options.hertz("hz")),
        )
    whole = np.rint(numbers[0])
    wrong = ~np.isclose(numbers, whole, rtol=2e-6, atol=0).all(axis=1) | ~((fundamental > 0) & (fundamental < 1e150))
    if wrong.any() or not (np.diff(whole, prepend=-1) > 0).all() or not whole[-1]:
        raise blocks[int(wrong.argmax())].error(
            "does not have one row for each harmonic of a positive fundamental, rising and as in the first block"
        )
    HARMONICS.check(int(min(whole[-1], 1e18)), blocks[0].path)
    return grids.cluster(fundamental), whole


def _scale(a11: Array, labels: dict[str, Array], path: Path, given: float | None) -> float:
    """An NVNA's export does not state it. Its drive in dBm may settle it, as the candidates are 3 dB or more apart."""
    asked = next((values for name, values in labels.items() if name.upper() == "AN_1_1"), np.array([""]))
    for name, factor in SCALES.items() if asked.dtype.kind in "fi" else ():
        with np.errstate(all="ignore"):
            agrees = (np.abs(20 * np.log10(np.abs(a11) * factor) + 30 - asked) < 0.5).all()
        if agrees and given is None:
            warn(f'{path}: A1 agrees with AN_1_1 in dBm if its scale is "{name}"; state that in the option `scale`')
            return factor
        if agrees and given != factor and given in SCALES.values():
            warn(f'{path}: A1 agrees with AN_1_1 in dBm if its scale is "{name}"; check the `scale` that you gave')
    if given is None:
        raise InputError(
            f"{path} does not say in what unit its waves are; set the option `scale` to {', '.join(SCALES)}, "
            "or to the factor that gives RMS sqrt(W)"
        )
    return given


def _reference(header: Block | None, blocks: Sequence[Block], ports: int) -> Reference:
    """One Z0, or one for the source's side and one for the load's."""
    sides = [_stated(name, header, blocks) for name in ("Z0SOURCE", "Z0LOAD")]
    both = _stated("Z0", header, blocks)
    each = [both if one is None else one for one in sides] if ports == 2 else [both]
    stated = [one for one in each if one is not None]
    if not stated:
        return Reference()
    if len(stated) < len(each) or not all((one == one[0]).all() and one[0].real > 0 for one in stated):
        raise InputError(f"{blocks[0].path}: expected one Z0 for all states, at each port, with a positive real part")
    ohms = [one[0] for one in stated]
    return Reference().at(ohms if len(set(ohms)) > 1 else ohms[0])


def read_waves(every: Sequence[Block], path: Path, options: Options) -> Waves:
    headers = [block for block in every if block.name.upper() == "HEADER"]
    blocks = [block for block in every if block.name.upper() != "HEADER"]
    if not blocks:
        raise InputError(f"{path}: the file holds no data, only a header")
    header = headers[0] if headers else None
    if header and (len(headers) > 1 or len(next(iter(header.columns.values()))) > 1):
        raise header.error("has several rows or is there twice; expected one row")
    check_alike(blocks)
    blocks = [blocks[place] for place in chosen([block.variables for block in blocks], options.at, path)]
    head = blocks[0]
    roles, title = _roles(head, options), next(iter(head.columns))
    for block in blocks:
        if block.options and re.search(r"(?i)\b([kmg]hz|ma|db)\b", block.options[1]):
            raise block.error("has the option line of a network; expected waves as Re and Im, with no such line")
        if len(block.columns[title]) != len(head.columns[title]):
            raise block.error(f"has another number of rows than the one on line {head.line}")
    freq_hz, numbers = _harmonics(blocks, roles, header, options)
    rows = numbers > 0
    if header and header.title("NHARM") and header.numbers("NHARM")[0] != rows.sum():
        raise header.error(f"gives NHARM as {header.numbers('NHARM')[0]:g}, but the data have {rows.sum()} harmonics")
    ports = list(range(1, PORTS.check(max(int(role[1:]) for role in roles if role[0] in "ab"), path) + 1))
    if missing := [role for port in ports for role in (f"a{port}", f"b{port}") if role not in roles]:
        raise head.error(f"has no complex column for {missing[0]}; name it in the option `columns`")
    a, b = (np.stack([_gathered(blocks, roles[f"{wave}{port}"]) for port in ports], axis=-1) for wave in "ab")
    if a.dtype.kind != "c" or any(head.types.get(str(one)) == "real" for key, one in roles.items() if key[0] in "ab"):
        raise head.error("has a wave in one real column; give the titles of its Re and Im as a pair")
    a, b = a[:, rows], b[:, rows]
    omitted = [role for role, one in roles.items() if role[0] in "vi" and np.isnan(_real(blocks, one)).all()]
    supplied = [port for port in ports if {f"v{port}", f"i{port}"} <= roles.keys() - omitted]
    supplies = [
        np.stack([_real(blocks, roles[f"{letter}{port}"])[:, 0] for port in supplied], axis=-1)
        for letter in ("vi" if supplied else "")
    ]
    if not all(np.isfinite(one).all() for one in (a, b, *supplies)):
        raise head.error("omits a wave or a DC reading; expected a and b at each port and harmonic")
    used = [one for role, one in roles.items() if role[0] not in "vi" or role in omitted or int(role[1:]) in supplied]
    names = {title.lower() for one in used for title in _listed(one)} | {"f1", "z0", "z0source", "z0load"}
    if spare := [one for one in head.columns if one.lower() not in names]:
        warn(f"{path}: the columns {', '.join(spare[:12])} are not used")
    if not supplied and not rows.all():
        warn(f"{path}: the rows at 0 Hz are not used; for DC readings, name v1, i1, v2 and i2 in `columns`")
    labels, awr = _labels(blocks, used), head.name.upper() == "ABWAVES"
    scale = (options.scale or SCALES["peak"]) if awr else _scale(a[:, 0, 0], labels, path, options.scale)
    found = Waves.from_arrays(freq_hz, a * scale, b * scale, labels=labels)
    along = {name: one.variable for name, one in found.a.coords.items() if one.dims == ("state",)}
    waves = [one.assign_coords(harmonic=numbers[rows].astype(int)) for one in (found.a, found.b)]
    dc = [Quantity(xr.DataArray(one, along | {"supply": supplied}, ("state", "supply"))) for one in supplies]
    v_dc, i_dc = dc or (None, None)
    return Waves(waves[0], waves[1], v_dc, i_dc, _reference(header, blocks, len(ports)), str(path))
