"""Uncertainty as NIST's tools keep it: a nominal value, the value with each mechanism at +1 u, and samples."""

import json
import math
import ntpath
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...engine import (
    DISTRIBUTIONS,
    PADDING,
    Array,
    Ensemble,
    Index,
    InputError,
    Mechanism,
    Node,
    Quantity,
    Real,
    Term,
    as_pairs,
    collapse_constant_axes,
    current_settings,
    digest,
    ensemble_of,
    real_size,
    rms_uncertainty,
    samples_of,
    terms_of,
    tidy_term,
    warn,
)
from ...rf.reference import Reference
from ..files.limits import VALUES

_FOREIGN = "nist:"
_FROM = " from "  # in an imported mechanism's `value`, before its identity as the file spelt it
_MOST_COPIES, _MOST_NUMBERS = 2000, 5_000_000  # up to these, every independent variable gets a copy of its own


@dataclass(frozen=True, eq=False)
class Notes:
    """What muf adds to such a file, so that it reads back as the same quantity. Other programs pass over it.

    rows: for the identity of a copy, its mechanism and the variable that it stands for at each element.
    """

    rows: dict[str, tuple[Mechanism, Index]] = field(default_factory=dict)
    ensemble: Ensemble | None = None
    reference: Reference | None = None
    switch_free: bool = False

    def text(self) -> str:
        mechanisms = {one.id: one for one, _ in self.rows.values()}
        reference = self.reference and asdict(self.reference) | {"ohms": [repr(one) for one in self.reference.ohms]}
        found = {
            "mechanisms": [asdict(one) | {"dof": repr(one.dof), "size": repr(one.size)} for one in mechanisms.values()],
            "rows": {key: [one.id, at.shape, at.ravel().tolist()] for key, (one, at) in self.rows.items()},
            "ensemble": self.ensemble and asdict(self.ensemble),
            "reference": reference,
            "switch_free": self.switch_free,
        }
        return json.dumps(found, separators=(",", ":"))

    @staticmethod
    def parse(text: str | None, path: Path) -> "Notes":
        if text is None:
            return Notes()
        try:
            found = json.loads(text)
            mechanisms = {one["id"]: _mechanism(one) for one in found["mechanisms"]}
            rows = {
                key: (mechanisms[id], np.array(numbers, np.int64).reshape(shape))
                for key, (id, shape, numbers) in found["rows"].items()
            }
            if any(((at < PADDING) | (at >= one.count)).any() for one, at in rows.values()):
                raise ValueError("a variable is out of range")
            ensemble, reference = found["ensemble"], found["reference"]
            ensemble = ensemble and Ensemble(int(ensemble["count"]), int(ensemble["seed"]), bool(ensemble["student"]))
            if reference:
                ohms = [complex(one) for one in reference["ohms"]]
                words = {key: str(reference[key]) for key in ("impedance", "waves", "plane")}
                reference = Reference(**words, ohms=tuple(one if one.imag else one.real for one in ohms))
            return Notes(rows, ensemble or None, reference or None, bool(found["switch_free"]))
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
            raise InputError(f"{path}: muf's own notes in this file are damaged ({str(error)[:80]})") from None


def _mechanism(fields: dict[str, Any]) -> Mechanism:
    numbers = {"count": int(fields["count"]), "dof": float(fields["dof"]), "size": float(fields["size"])}
    found = Mechanism(**{key: str(value) for key, value in fields.items()} | numbers)  # type: ignore[arg-type]
    if found.distribution not in DISTRIBUTIONS or not (found.dof > 0 and 0 < found.count <= VALUES.most):
        raise ValueError(f"the mechanism '{found.name}'")
    return found


@dataclass(frozen=True, eq=False)
class Copy:
    """The whole value, with one source of error raised by its standard uncertainty."""

    identity: str
    values: Array
    name: str = ""


def _by_variable(term: Term) -> Term:
    """One row for each variable, which is the same at every element."""
    used = (term.variables != PADDING) & (term.vectors != 0)
    numbers, rows = np.unique(np.broadcast_to(term.variables, used.shape)[used], return_inverse=True)
    vectors = np.zeros((len(numbers), *used.shape[1:]), term.vectors.dtype)
    vectors[(rows, *np.nonzero(used)[1:])] = term.vectors[used]
    return Term(term.mechanism, numbers.reshape(-1, *[1] * (used.ndim - 1)), vectors)


def take_apart(value: Quantity, samples: bool | int, path: Path, along: str) -> tuple[list[Copy], Any, Notes]:
    """The perturbed copies, the samples (all, none or so many), and the notes. `along` names the points in words."""
    copies, rows, joined = [], {}, []
    room = min(_MOST_COPIES, _MOST_NUMBERS // max(value.size, 1))
    counts = {key: len(np.unique(term.variables)) for key, term in terms_of(value).items()}
    expanded = set()
    for key in sorted(counts, key=counts.__getitem__):
        room -= counts[key] - terms_of(value)[key].rows
        expanded |= {key} if room >= 0 else set()
    for key, term in terms_of(value).items():
        mechanism = term.mechanism
        term = _by_variable(term) if key in expanded else term
        for at, vector in zip(term.variables, term.vectors, strict=True):
            at = collapse_constant_axes(at)
            if at.size > 1:
                joined.append(mechanism.name)
            if key.startswith(_FOREIGN) and mechanism.count == 1:
                identity = mechanism.value.partition(_FROM)[2] or key.removeprefix(_FOREIGN)
            else:
                part = str(at.item()) if at.size == 1 else digest(at)[:12]
                readable = re.sub(r"[^\w .+-]", "_", mechanism.name, flags=re.ASCII)[:60]
                identity = f"muf\\{digest(key, mechanism.definition)}-{part}\\{readable}.parameter"
                rows[identity] = mechanism, at
            copies.append(Copy(identity, value.nominal.values + vector, mechanism.name))
    if joined:
        names = list(dict.fromkeys(joined))
        warn(
            f"{path}: {', '.join(names[:3])}{', ...' * (len(names) > 3)} have too many independent values for a "
            f"perturbed copy each, so {along} share copies. muf reads that back exactly. Another program gets the "
            f"right uncertainty at each of the {along}, but should use the samples for anything that combines them"
        )
    count = value.sample_count if samples is True else int(samples)
    if count > value.sample_count or count == 1:
        raise InputError(f"{path}: samples is {count}; expected from 2 to the {value.sample_count} that there are")
    drawn = samples_of(value) if count else ()
    ensemble = ensemble_of(value)
    ensemble = replace(ensemble, count=count) if count and ensemble else None
    batches = (drawn[start : min(start + 64, count)] for start in range(0, count, 64))
    return copies, (one for batch in batches for one in batch), Notes(rows, ensemble)


@dataclass(frozen=True, eq=False)
class _Linear:
    nominal: Array
    terms: list[Term]

    def __call__(self, *draws: Real) -> Array:
        found = np.repeat(self.nominal[None], len(draws[0]), axis=0)
        for term, drawn in zip(self.terms, draws, strict=True):
            found += np.einsum("sr...,r...->s...", drawn[:, term.variables], term.vectors)
        return found


def _foreign(identity: str, name: str, vectors: Array) -> Mechanism:
    name = name or re.sub(r"\.parameter$", "", re.split(r"[\\/]", identity)[-1], flags=re.IGNORECASE) or identity
    size = rms_uncertainty((as_pairs(vectors) ** 2).sum(axis=0))
    id = _FOREIGN + _as_windows(identity)
    return Mechanism(id, name, name, "normal", len(vectors), math.inf, size, "", _FROM + identity)


def _as_windows(identity: str) -> str:
    """An identity is a path, in which Windows ignores case and the kind of slash."""
    return ntpath.normpath(identity).casefold()


def namesakes(earlier: Iterable[Mechanism], new: Iterable[Mechanism]) -> Iterator[tuple[str, str]]:
    """Pairs of imported identities, an earlier and a new one, that name one parameter file in two folders."""
    known = {ntpath.basename(one.id): one for one in earlier if one.id.startswith(_FOREIGN)}
    for one in new:
        if one.id.startswith(_FOREIGN) and (other := known.get(ntpath.basename(one.id))):
            yield other.value.partition(_FROM)[2], one.value.partition(_FROM)[2]


def _terms(nominal: Array, copies: Sequence[Copy], notes: Notes, path: Path) -> list[Term]:
    each: dict[str, list[Term]] = {}
    seen: dict[str, int] = {}
    for copy in copies:
        vectors, identity = (copy.values - nominal)[None], copy.identity
        count = seen[_as_windows(identity)] = seen.get(_as_windows(identity), 0) + 1
        if count > 1:
            warn(f"{path} lists the mechanism '{identity}' more than once; each entry counts as one of its own")
            identity = f"{identity} ({count})"
        mechanism, at = notes.rows.get(identity) or (
            _foreign(identity, copy.name, vectors),
            np.zeros([1] * nominal.ndim, np.int64),
        )
        if at.ndim != nominal.ndim or any(at.shape[axis] not in (1, nominal.shape[axis]) for axis in range(at.ndim)):
            raise InputError(f"{path}: muf's own notes in this file do not fit its data; was it edited?")
        each.setdefault(mechanism.id, []).append(Term(mechanism, at[None], vectors))
    if missing := [mechanism.name for key, (mechanism, _) in notes.rows.items() if _as_windows(key) not in seen]:
        raise InputError(f"{path} was written with the mechanism '{missing[0]}', which it now lacks; is it cut short?")
    return [
        tidy_term(
            rows[0].mechanism,
            np.concatenate(np.broadcast_arrays(*(one.variables for one in rows))),
            np.concatenate([one.vectors for one in rows]),
        )
        for rows in each.values()
    ]


def _from_scatter(samples: Array, path: Path) -> Term:
    """Samples correlate by their number, so each number is one variable, in every file with as many."""
    warn(f"{path} has samples but no perturbed values: its first-order uncertainty is their scatter, with no budget")
    vectors = (samples - samples.mean(axis=0)) / math.sqrt(len(samples) - 1)
    mechanism = _foreign(f"{len(samples)} samples", "scatter of imported samples", vectors)
    return Term(mechanism, np.arange(len(samples)).reshape(-1, *[1] * (samples.ndim - 1)), vectors)


def _described(mechanism: Mechanism, how: str) -> Mechanism:
    identity = mechanism.value.partition(_FROM)[2]
    return replace(mechanism, definition=f"imported {how}", value=f"{how or 'imported'}{_FROM}{identity}")


def put_together(
    nominal: xr.DataArray, copies: Sequence[Copy], samples: Sequence[Array], notes: Notes, path: Path, draw: bool
) -> Quantity:
    """With the file's own samples; or, if it has none or `draw` is set, with samples drawn from its mechanisms."""
    values, ensemble = nominal.values, Ensemble.from_settings()
    found = _terms(values, copies, notes, path)
    if notes.ensemble and notes.ensemble.count != len(samples):
        raise InputError(f"{path} was written with {notes.ensemble.count} samples, and has {len(samples)}")
    if len(samples) == 1:
        warn(f"{path} has one sample, which has no spread and is not used")
    if len(samples) > 1 and not found:
        found = [_from_scatter(np.array(samples), path)]
    if not found:
        return Quantity(nominal)
    kept = len(samples) > 1 and not draw and current_settings().samples > 0
    # Another program's draws of a mechanism are not ours. Two definitions keep the engine from pairing them.
    how = "drawn by muf, as with `draw`" if ensemble.count and not kept else ""
    found = [
        replace(term, mechanism=_described(term.mechanism, how)) if term.mechanism.id.startswith(_FOREIGN) else term
        for term in found
    ]
    node = None
    if kept:
        node, ensemble = Node.from_samples(np.array(samples)), notes.ensemble or replace(ensemble, count=len(samples))
    elif ensemble.count:
        draws = [Node(term.mechanism, reals=term.mechanism.count) for term in found]
        node = Node(_Linear(values, found), draws, real_size(values))
    return Quantity(nominal, {term.mechanism.id: term for term in found}, node, ensemble)
