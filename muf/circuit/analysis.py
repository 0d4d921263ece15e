"""All that is asked of a circuit, as one plain function of its uncertain inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..engine import Array, Complex, Real
from ..models.protocol import with_one_batch_axis
from ..rf.matrices import stacked
from . import metrics
from .compression import Compression
from .harmonic_balance import Start
from .steady_state import Circuits, State, Uses

_PROBE = 0.02 * np.array([1, 1j])  # of the output wave

_WAVES = ("drive_dbm", "harmonic", "port")
DIMS = {
    "metrics": ("drive_dbm", "quantity"),
    "a": _WAVES,
    "b": _WAVES,
    "figures": ("figure",),
    "device_a": (*_WAVES[:2], "terminal"),
    "device_b": (*_WAVES[:2], "terminal"),
    "v_dc": ("drive_dbm", "supply"),
    "i_dc": ("drive_dbm", "supply"),
}


@dataclass(frozen=True, eq=False)
class Analysis:
    """Its arguments are the passive network, the source's and load's reflections, the active blocks and the models'
    parameters. Each has batch axes, then one axis for each of `points` (of length 1 if it does not vary), then its own.
    """

    points: tuple[int, ...]
    blocks: list[slice]
    models: list[Uses]
    ranks: list[int]
    drive_dbm: Real
    has_dc: bool
    details: bool
    start: Start | None = None
    am_pm: Real = field(default_factory=lambda: np.zeros(()))
    probe: tuple[Start, Complex, Array] | None = None
    compression: Compression | None = None

    def circuits(self, arguments: Sequence[Array]) -> tuple[tuple[int, ...], Circuits]:
        count, own = len(self.points), 3 + len(self.blocks)
        ranks = [3, 1, 1, *[3] * len(self.blocks), *self.ranks]
        lead, flat = with_one_batch_axis(arguments, [count + rank for rank in ranks])

        def by_point(array: Array) -> Array:
            array, core = array if array.strides[0] else array[:1], array.shape[1 + count :]
            return np.broadcast_to(array, (len(array), *self.points, *core)).reshape(len(array), -1, *core)

        s, source, load, *blocks = map(by_point, flat[:own])
        gamma = np.stack(np.broadcast_arrays(source, load), axis=-1)
        parameters = [one.reshape(len(one), *one.shape[1 + count :]) for one in flat[own:]]
        active = list(zip(blocks, self.blocks, strict=True))
        return lead, Circuits.of(math.prod(lead), s, gamma, active, self.models, parameters)

    def settled(self, circuit: Circuits, depths: Real) -> "Analysis":
        """With the nominal solutions that all others start from."""
        start = circuit.start(self.drive_dbm)
        sweep = circuit.solve(start, self.drive_dbm)
        found = replace(self, start=start, am_pm=metrics.phase_from_lowest_drive(sweep))
        if self.details:
            waves = sweep.b[..., self.drive_dbm.argmin(), 0, 1], sweep.a[..., self.drive_dbm.argmin(), 0, 0]
            injected = np.maximum(*np.abs(waves))[..., None] * _PROBE
            probed = circuit.start(lowest := self.drive_dbm.min(keepdims=True), injected)
            linear = metrics.is_linear(sweep, circuit.solve(probed, lowest, injected))
            found = replace(found, probe=(probed, injected, linear))
        return replace(found, compression=Compression.of(circuit, sweep, depths)) if len(depths) else found

    def sweep(self, circuits: Circuits) -> State:
        assert self.start is not None
        return circuits.solve(self.start, self.drive_dbm)

    def named(self, circuits: Circuits, sweep: State) -> tuple[dict[str, Real], dict[str, Real]]:
        """The metrics at each drive, and the figures of the whole sweep."""
        swept, figures = metrics.over_sweep(sweep, self.has_dc, self.am_pm), {}
        if self.probe:
            start, injected, linear = self.probe
            probed = circuits.solve(start, self.drive_dbm.min(keepdims=True), injected)
            swept |= metrics.details(sweep)
            figures["available_gain_db"] = np.where(linear, metrics.available_gain_db(sweep, probed), np.nan)
        if self.compression:
            compressed = self.compression.solve(circuits, sweep)
            figures |= metrics.at_compression(compressed, self.has_dc, self.compression.depths)
        return swept, figures

    def results(self, circuits: Circuits) -> dict[str, Array]:
        """Those of `DIMS` that this circuit has, each (batch, point, ...)."""
        sweep = self.sweep(circuits)
        swept, figures = self.named(circuits, sweep)
        found = {"metrics": stacked(*swept.values()), "a": sweep.a, "b": sweep.b}
        if figures:
            found["figures"] = stacked(*figures.values())
        if self.details:
            found |= {name: one for name in list(DIMS)[4:] if (one := getattr(sweep, name)).size}
        return found

    def __call__(self, *arguments: Array) -> tuple[Array, ...]:
        lead, circuits = self.circuits(arguments)
        return tuple(one.reshape(*lead, *self.points, *one.shape[2:]) for one in self.results(circuits).values())
