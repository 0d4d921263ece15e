"""Monte Carlo samples, kept as a recipe until they are needed.

A quantity's samples are a node in a graph of functions. Evaluation takes one cache-sized chunk of samples through the
whole graph before it draws the next, and keeps only the nodes that were asked for.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import execution
from .arrays import Array, real_size
from .errors import InputError, warn
from .mechanism import Draws, Mechanism
from .settings import current

_CHUNKS_PER_TASK = 8


@dataclass(frozen=True)
class Ensemble:
    """Which Monte Carlo experiment a quantity's samples belong to."""

    count: int
    seed: int
    student: bool = False

    @staticmethod
    def from_settings() -> "Ensemble":
        chosen = current()
        return Ensemble(int(chosen.samples), int(chosen.seed), chosen.type_a_draws == "t")


def common_ensemble(ensembles: Iterable[Ensemble | None]) -> Ensemble | None:
    """The ensemble of a result. Exact quantities have none."""
    found = sorted({ensemble for ensemble in ensembles if ensemble}, key=lambda ensemble: ensemble.count)
    if len(found) < 2:
        return found[0] if found else None
    drawn = [ensemble for ensemble in found if ensemble.count]
    seeds = sorted({ensemble.seed for ensemble in drawn})
    if len(seeds) > 1:
        raise InputError(
            f"these quantities were sampled with different seeds ({', '.join(map(str, seeds))}), so their samples "
            "cannot be paired. Make all inputs under one muf.settings(seed=...), or with samples=0"
        )
    if len({ensemble.student for ensemble in drawn}) > 1:
        raise InputError("these quantities were sampled with different type_a_draws, so their samples cannot be paired")
    if found[0].count != found[-1].count:
        warn(f"combining quantities of {found[0].count} and {found[-1].count} samples keeps {found[0].count}")
    return found[0]


class Node:
    """Samples with a leading sample axis: draws of a mechanism, a function of other nodes, or stored values.

    `reals` is the size of one sample. `check` runs before a function is used, and raises if that is no longer safe.
    """

    __slots__ = ("check", "parents", "reals", "source")

    def __init__(
        self,
        source: Mechanism | Callable[..., Any] | Array,
        parents: Sequence["Node"] = (),
        reals: int = 1,
        check: Callable[[], None] | None = None,
    ) -> None:
        self.source, self.parents, self.reals, self.check = source, tuple(parents), reals, check

    @staticmethod
    def of(samples: Array) -> "Node":
        samples.flags.writeable = False
        return Node(samples, reals=real_size(samples[:1]))

    def __reduce__(self) -> tuple[Any, ...]:
        """As a flat list, since pickle and deepcopy would recurse along a long chain."""
        number = {node: position for position, node in enumerate(_in_order([self]))}
        return _rebuild, ([(one.source, [number[p] for p in one.parents], one.reals, one.check) for one in number],)

    @property
    def stored(self) -> Array | None:
        return self.source if isinstance(self.source, np.ndarray) else None

    @property
    def at_hand(self) -> bool:
        """Whether its samples need nothing but stored values and draws."""
        return all(isinstance(parent.source, Mechanism) for parent in self.parents)


def _rebuild(entries: Sequence[tuple[Any, ...]]) -> Node:
    nodes: list[Node] = []
    for source, parents, reals, check in entries:
        nodes.append(Node(source, [nodes[position] for position in parents], reals, check))
    return nodes[-1]


@dataclass(frozen=True)
class _Step:
    source: Mechanism | Callable[..., Any] | None  # None: stored values, which come with each task
    parents: tuple[int, ...]
    release: tuple[int, ...]


@dataclass(frozen=True)
class _Program:
    """A graph as a flat list, which pickles at any depth."""

    steps: list[_Step]
    wanted: list[int]
    ensemble: Ensemble
    chunk: int


@dataclass(frozen=True)
class _Span:
    start: int
    stop: int
    stored: dict[int, Array]


def _in_order(targets: Sequence[Node]) -> list[Node]:
    order: list[Node] = []
    seen: set[Node] = set()
    pending = [(node, False) for node in reversed(targets)]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending.extend((parent, False) for parent in reversed(node.parents))
    return order


def _compile(nodes: list[Node], targets: Sequence[Node], ensemble: Ensemble) -> _Program:
    number = {node: position for position, node in enumerate(nodes)}
    last_use = {parent: node for node in nodes for parent in node.parents}
    kept = set(targets)
    steps = [
        _Step(
            None if isinstance(node.source, np.ndarray) else node.source,
            tuple(number[parent] for parent in node.parents),
            tuple({number[parent] for parent in node.parents if last_use[parent] is node and parent not in kept}),
        )
        for node in nodes
    ]
    chunk = current().chunk or execution.chunk_length(max(node.reals for node in nodes))
    return _Program(steps, [number[node] for node in targets], ensemble, chunk)


def _run_span(program: _Program, span: _Span) -> list[tuple[int, list[Array]]]:
    draws = {
        step.source.id: Draws(step.source, program.ensemble.seed, program.ensemble.student)
        for step in program.steps
        if isinstance(step.source, Mechanism)
    }
    chunks = []
    for start in range(span.start, span.stop, program.chunk):
        stop = min(start + program.chunk, span.stop)
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # a sample that fails is counted later
            for position, step in enumerate(program.steps):
                if step.source is None:
                    values[position] = span.stored[position][start - span.start : stop - span.start]
                elif isinstance(step.source, Mechanism):
                    values[position] = draws[step.source.id].between(start, stop)
                else:
                    values[position] = step.source(*(values[parent] for parent in step.parents))
                for parent in step.release:
                    del values[parent]
        chunks.append((start, [values[position] for position in program.wanted]))
    return chunks


def evaluate(targets: Sequence[Node], ensemble: Ensemble) -> None:
    """Compute and store the samples of all `targets` in one pass over the graph."""
    targets = [node for node in dict.fromkeys(targets) if node.stored is None]
    if not targets:
        return
    nodes = _in_order(targets)
    for node in nodes:
        if node.check:
            node.check()
    program = _compile(nodes, targets, ensemble)
    count, chosen = ensemble.count, current()
    stored = {position: node.stored for position, node in enumerate(nodes) if node.stored is not None}
    length = program.chunk * int(np.clip(count // (program.chunk * 8 * execution.cores()), 1, _CHUNKS_PER_TASK))
    ranges = ((start, min(start + length, count)) for start in range(0, count, length))
    spans = (_Span(start, stop, {at: array[start:stop] for at, array in stored.items()}) for start, stop in ranges)
    results: list[Array] = []
    done = 0

    def consume(chunks: list[tuple[int, list[Array]]]) -> None:
        nonlocal done
        for start, arrays in chunks:
            if not results:
                results.extend(np.empty((count, *array.shape[1:]), array.dtype) for array in arrays)
            for result, array in zip(results, arrays, strict=True):
                result[start : start + len(array)] = array
            done += len(arrays[0])
        if chosen.progress:
            chosen.progress(done, count)

    execution.run(_run_span, program, spans, consume, chosen.scheduler, count * sum(node.reals for node in nodes))
    for node, result in zip(targets, results, strict=True):
        result.flags.writeable = False
        node.source, node.parents, node.check = result, (), None
