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
from .steady_state import Circuits, ModelInstances, State

_PROBE = 0.02 * np.array([1, 1j])  # the waves that the load sends to find the output's match, over the output wave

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
    """The function that the engine runs on nominal values, perturbations and samples.

    Its arguments are the passive network, the source's and load's reflections, the active blocks and the models'
    parameters. Each has batch axes, then one axis for each of `points` (of length 1 if it does not vary), then its
    own. `blocks` holds the active blocks' ports, and `ranks` the number of each parameter's own axes.

    The fields from `start` on describe the nominal circuit, and `with_nominal_solutions` fills them in.
    """

    points: tuple[int, ...]
    blocks: list[slice]
    models: list[ModelInstances]
    ranks: list[int]
    drive_dbm: Real
    has_dc: bool
    details: bool
    start: Start | None = None
    am_pm: Real = field(default_factory=lambda: np.zeros(()))
    probe: tuple[Start, Complex, Array] | None = None
    compression: Compression | None = None

    def circuits(self, arguments: Sequence[Array]) -> tuple[tuple[int, ...], Circuits]:
        """The arguments' common batch shape, and the circuits with one batch axis and one axis of points."""
        point_axes, first_parameter = len(self.points), 3 + len(self.blocks)
        ranks = [3, 1, 1, *[3] * len(self.blocks), *self.ranks]
        lead, flat = with_one_batch_axis(arguments, [point_axes + rank for rank in ranks])

        def by_point(array: Array) -> Array:
            if not array.strides[0]:  # it was broadcast, so all circuits of the batch share it
                array = array[:1]
            core = array.shape[1 + point_axes :]
            return np.broadcast_to(array, (len(array), *self.points, *core)).reshape(len(array), -1, *core)

        s, source, load, *blocks = map(by_point, flat[:first_parameter])
        gamma = np.stack(np.broadcast_arrays(source, load), axis=-1)
        parameters = [array.reshape(len(array), *array.shape[1 + point_axes :]) for array in flat[first_parameter:]]
        active = list(zip(blocks, self.blocks, strict=True))
        return lead, Circuits.assemble(math.prod(lead), s, gamma, active, self.models, parameters)

    def with_nominal_solutions(self, circuit: Circuits, depths: Real) -> "Analysis":
        """Solve the nominal circuit: over the sweep, with its output probed, and at these depths of compression."""
        start = circuit.start(self.drive_dbm)
        sweep = circuit.solve(start, self.drive_dbm)
        probe = None
        if self.details:
            lowest, lowest_dbm = self.drive_dbm.argmin(), self.drive_dbm.min(keepdims=True)
            larger_wave = np.maximum(np.abs(sweep.b[..., lowest, 0, 1]), np.abs(sweep.a[..., lowest, 0, 0]))
            injected = larger_wave[..., None] * _PROBE
            probed = circuit.start(lowest_dbm, injected)
            probe = probed, injected, metrics.is_linear(sweep, circuit.solve(probed, lowest_dbm, injected))
        compression = Compression.of_nominal(circuit, sweep, depths) if len(depths) else None
        am_pm = metrics.phase_from_lowest_drive(sweep)
        return replace(self, start=start, am_pm=am_pm, probe=probe, compression=compression)

    def sweep(self, circuits: Circuits) -> State:
        assert self.start is not None
        return circuits.solve(self.start, self.drive_dbm)

    def metrics_and_figures(self, circuits: Circuits, sweep: State) -> tuple[dict[str, Real], dict[str, Real]]:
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
        """The arrays of `DIMS` that this circuit has, each (batch, point, ...)."""
        sweep = self.sweep(circuits)
        swept, figures = self.metrics_and_figures(circuits, sweep)
        arrays = {"metrics": stacked(*swept.values()), "a": sweep.a, "b": sweep.b}
        if figures:
            arrays["figures"] = stacked(*figures.values())
        if self.details:
            at_devices = {name: getattr(sweep, name) for name in ("device_a", "device_b", "v_dc", "i_dc")}
            arrays |= {name: array for name, array in at_devices.items() if array.size}
        return arrays

    def __call__(self, *arguments: Array) -> tuple[Array, ...]:
        lead, circuits = self.circuits(arguments)
        return tuple(array.reshape(*lead, *self.points, *array.shape[2:]) for array in self.results(circuits).values())
