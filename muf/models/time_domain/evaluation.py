"""Evaluating a time-domain model on waves: sample one period, apply each port's function, and transform back."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...engine import Complex, Real, as_pairs, from_pairs, one_blas_thread
from ...rf.waves import phase_turns
from ..protocol import Respond, Response
from .forms import Form
from .signals import Signals
from .training import blocks
from .uncertainty import Parameters

_MOST_DIRECT = 6  # sets of weights; for more with the same incident waves, one Jacobian is quicker than evaluating each


@dataclass(frozen=True, eq=False)
class Evaluator:
    """The model at one fundamental. A call binds a batch of flat parameters, (batch, parameter).

    weights: (port, weight), the nominal ones.
    dc_means: the mean of each voltage, and then of each current.
    sags: (supply), the slope of each voltage against its current, both scaled.
    bias: (supply), the chosen voltage, or NaN for the measured one.
    """

    signals: Signals
    form: Form
    weights: Real
    fundamental: int
    dc_means: Real
    sags: Real
    bias: Real

    def __call__(self, flat: Real) -> Respond:
        parameters = Parameters.from_flat(flat, self.signals)
        weight_changes = parameters.weights - self.weights
        return partial(self._respond, parameters, weight_changes, self.signals.synthesis(self.fundamental))

    def _respond(self, parameters: Parameters, weight_changes: Real, synthesis: Real, a: Complex) -> Response:
        signals = self.signals
        batch, cases = np.broadcast_shapes(a.shape[:2], (len(weight_changes), 1))
        supplies = len(signals.supplies)
        first_b, first_voltage = 2 * signals.waves, 4 * signals.waves
        first_current = first_voltage + supplies

        # The columns' scales and means, as this batch of parameters has moved them.
        scales = np.array(signals.scales)
        wave_scales = parameters.factors[:, self.fundamental] * scales[:first_voltage:2]
        wave_scales = wave_scales.reshape(-1, 1, 2, *a.shape[2:])
        v_means, i_means = np.split(self.dc_means + parameters.means * scales[first_voltage:], 2, axis=1)
        v_scales, i_scales = np.split(parameters.spreads * scales[first_voltage:], 2, axis=1)
        v_dc = np.where(np.isnan(self.bias), v_means, self.bias)

        a = a / wave_scales[:, :, 0]
        turns = phase_turns(a, np.arange(1, signals.harmonics + 1))
        columns = np.zeros((batch, cases, len(scales)))
        columns[..., :first_b] = as_pairs(a * turns.conj()).reshape(batch, cases, -1)
        columns[..., first_voltage:first_current] = ((v_dc - v_means) / v_scales)[:, None]
        with one_blas_thread():  # the blocks are too small to share
            self._fill_outputs(columns, np.broadcast_to(weight_changes, (batch, *weight_changes.shape[1:])), synthesis)

        b = from_pairs(columns[..., first_b:first_voltage].reshape(*a.shape, 2)) * turns * wave_scales[:, :, 1]
        currents = columns[..., first_current:]
        v_dc = v_dc[:, None] + v_scales[:, None] * self.sags * currents
        return Response(b, v_dc, i_means[:, None] + i_scales[:, None] * currents)

    def _fill_outputs(self, columns: Real, weight_changes: Real, synthesis: Real) -> None:
        """Write the outputs into the scaled columns (batch, case, column), a cache-sized block at a time."""
        batch, case_count, _ = columns.shape
        times, form = self.signals.times, self.form
        ports = [(self.signals.channels(port), self.signals.analysis(port)) for port in range(1, len(self.weights) + 1)]
        to_features = synthesis.reshape(len(synthesis), -1)
        perturbed = np.asarray(weight_changes.any(axis=(0, 2)))
        same_waves = batch > _MOST_DIRECT and np.array_equal(columns[1:], columns[:-1], equal_nan=True)
        for cases in blocks(case_count, times * form.width):
            count = len(range(case_count)[cases])
            for members in [slice(1)] if same_waves else blocks(batch, count * times * form.width):
                features = (columns[members, cases] @ to_features).reshape(-1, count * times, synthesis.shape[-1])
                for port, (channels, analysis) in enumerate(ports):
                    change = weight_changes[members, port] if perturbed[port] and not same_waves else None
                    outputs = form.value(features, self.weights[port], change).reshape(-1, count, times) @ analysis.T
                    if perturbed[port] and same_waves:
                        jacobian = form.jacobian(features.reshape(count, times, -1), self.weights[port], analysis)
                        outputs = outputs + np.tensordot(weight_changes[:, port], jacobian, (1, 2))
                    columns[slice(None) if same_waves else members, cases, channels] = outputs
