"""Evaluating a time-domain model on waves: sample one period, apply each port's function, and transform back."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...engine import Complex, Real, as_pairs, from_pairs, one_blas_thread
from ...rf.waves import phase_turns
from ..protocol import Respond, Response
from .forms import Form
from .signals import Signals
from .small_signal import Function, SmallSignal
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
    small_signal: what takes the function's place below the lowest drive, if the data have a sweep of drives.
    """

    signals: Signals
    form: Form
    weights: Real
    fundamental: int
    dc_means: Real
    sags: Real
    bias: Real
    small_signal: SmallSignal | None

    def __call__(self, flat: Real) -> Respond:
        parameters = Parameters.from_flat(flat, self.signals)
        weight_changes = parameters.weights - self.weights
        return partial(self._respond, parameters, weight_changes, self.signals.synthesis(self.fundamental))

    def _respond(self, parameters: Parameters, weight_changes: Real, synthesis: Real, a: Complex) -> Response:
        signals = self.signals
        first_voltage = 4 * signals.waves

        # The columns' scales and means, as this batch of parameters has moved them.
        scales = np.array(signals.scales)
        factors = parameters.factors[:, self.fundamental].reshape(-1, 1, 2, *a.shape[2:])
        v_means, i_means = np.split(self.dc_means + parameters.means * scales[first_voltage:], 2, axis=1)
        v_scales, i_scales = np.split(parameters.spreads * scales[first_voltage:], 2, axis=1)
        v_dc = np.where(np.isnan(self.bias), v_means, self.bias)

        a = a / factors[:, :, 0]
        turns = phase_turns(a, np.arange(1, signals.harmonics + 1))
        a = a * turns.conj()
        function = partial(self._function, weight_changes, synthesis, (v_dc - v_means) / v_scales)
        b, currents = self.small_signal.respond(function, a) if self.small_signal else function(a)
        v_dc = v_dc[:, None] + v_scales[:, None] * self.sags * currents
        return Response(b * turns * factors[:, :, 1], v_dc, i_means[:, None] + i_scales[:, None] * currents)

    def _function(self, weight_changes: Real, synthesis: Real, volts: Real, a: Complex) -> tuple[Complex, Real]:
        """The scattered waves and the scaled currents, for phase-normalised waves and scaled voltages."""
        signals, (batch, cases) = self.signals, a.shape[:2]
        first_b, first_voltage = 2 * signals.waves, 4 * signals.waves
        first_current = first_voltage + len(signals.supplies)
        a_scales, b_scales = np.reshape(signals.scales[:first_voltage:2], (2, *a.shape[2:]))
        columns = np.zeros((batch, cases, len(signals.scales)))
        columns[..., :first_b] = as_pairs(a / a_scales).reshape(batch, cases, -1)
        columns[..., first_voltage:first_current] = volts[:, None]
        with one_blas_thread():  # the blocks are too small to share
            self._fill_outputs(columns, np.broadcast_to(weight_changes, (batch, *weight_changes.shape[1:])), synthesis)
        b = from_pairs(columns[..., first_b:first_voltage].reshape(*a.shape, 2))
        return b * b_scales, columns[..., first_current:]

    def nominal_function(self, scaled_volts: Real) -> Function:
        """The nominal model at these scaled voltages (supply). Its currents are in A, and less their means."""
        signals = self.signals
        unchanged, synthesis = np.zeros((1, *self.weights.shape)), signals.synthesis(self.fundamental)

        def function(a: Complex) -> tuple[Complex, Real]:
            b, currents = self._function(unchanged, synthesis, scaled_volts[None], a)
            return b, currents * signals.scales[4 * signals.waves + len(signals.supplies) :]

        return function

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
