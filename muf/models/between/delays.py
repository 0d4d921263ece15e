"""Taking delays out before blending over frequency, so that what is left changes slowly.

A cable turns each outgoing wave in proportion to the frequency, and turns the load that the device sees. So each
neighbour is given incident waves that are turned to show it the same load, and its outgoing waves are turned to the
wanted frequency. A delay need not be exact: what it leaves is interpolated, and enters the estimate of the error.
"""

from collections.abc import Sequence

import numpy as np

from ...engine import Complex, Real, warn
from ...rf import grids
from .probes import Probe

# A phase is known only to whole turns. Devices delay, so from one fundamental to the next a wave is taken to lag by
# between -90 and 270 degrees. Near the ends of that range, it may as well have gone the other way round.
_LAGS = np.radians(np.arange(-90, 270, 0.5))
_CREDIBLE_LAGS_DEG = (-45, 225)
_ROUND_TRIP_LAGS = np.radians(np.arange(-90, 270, 3.0))
_REFINING_LAGS = np.radians(np.arange(-90, 90, 0.5))
_FINEST = 20  # times more trials, where the widest step is that much wider than the narrowest


def _trial_delays(lags: Real, freq_hz: Real) -> Real:
    """Delays in radians per Hz that lag by `lags` over the narrowest step, and lie as closely over the widest."""
    steps = np.diff(freq_hz)
    refinement = min(round(steps.max() / steps.min()), _FINEST)
    return np.linspace(lags[0], lags[-1], (len(lags) - 1) * refinement + 1) / steps.min()


def _best_delay(waves: Complex, freq_hz: Real, trials: Real, expected: float) -> float:
    """The trial delay that lines up these waves (node, case) best, or the `expected` one if there are no waves."""
    products = (waves[1:] * waves[:-1].conj()).sum(axis=1)
    if not products.any():
        return expected
    return float(trials[(np.exp(1j * np.outer(trials, np.diff(freq_hz))) @ products).real.argmax()])


def _outgoing_delays(probes: Sequence[Probe], freq_hz: Real) -> Real:
    """(harmonic, port): by how many radians each outgoing wave lags for each Hz of the fundamental.

    Harmonic k is looked for within half a turn of k times the fundamental's lag, which is what a cable gives it.
    """
    b = np.array([probe.respond(probe.centres).b for probe in probes])
    trials = _trial_delays(_LAGS, freq_hz)
    delays = np.zeros(b.shape[2:])
    for harmonic, port in np.ndindex(delays.shape):
        expected = (harmonic + 1) * delays[0, port]
        nearby = trials - trials.mean() + expected if harmonic else trials
        delays[harmonic, port] = _best_delay(b[..., harmonic, port], freq_hz, nearby, expected)
    return delays


def _differences(values: Complex, freq_hz: Real) -> Complex:
    """The divided differences of (node, trial, case), of the second order if there are enough nodes."""
    nodes = freq_hz / np.diff(freq_hz).mean()
    for order in range(1, min(len(nodes) - 1, 2) + 1):
        values = np.diff(values, axis=0) / (nodes[order:] - nodes[:-order])[:, None, None]
    return values


def _incident_delays(probes: Sequence[Probe], freq_hz: Real, nearest: int, outgoing: Real) -> Real:
    """(harmonic, port): the same for the incident waves that show every neighbour the same load. Port 1 has none.

    A load's wave follows the outgoing wave, but for the round trip from the port to the device. That is taken as the
    one with which the neighbours' responses to a ring of loads lie nearest to a straight line.
    """
    harmonics, ports = outgoing.shape
    orders = np.arange(1, harmonics + 1)[:, None]
    offsets = freq_hz - freq_hz[nearest]
    round_trips = _trial_delays(_ROUND_TRIP_LAGS, freq_hz)
    round_trips = round_trips[np.argsort(np.abs(round_trips), kind="stable")]  # so that the shortest wins a tie
    delays = np.zeros(ports)
    for port in range(1, ports):
        trials = np.tile(delays, (len(round_trips), 1))
        trials[:, port] = outgoing[0, port] - round_trips
        ring = probes[nearest].ring(port)
        responses = []
        for probe, offset in zip(probes, offsets, strict=True):
            a = ring * np.exp(-1j * offset * orders * trials[:, None, None])
            b = probe.respond(a.reshape(-1, harmonics, ports)).b.reshape(a.shape)
            responses.append(b[..., 0, port] * np.exp(1j * offset * outgoing[0, port]))
        roughness = (np.abs(_differences(np.array(responses), freq_hz)) ** 2).sum(axis=(0, 2))
        rounding = 1e-9 * roughness.min() + 1e-20 * (np.abs(responses[nearest]) ** 2).mean()
        delays[port] = trials[(roughness <= roughness.min() + rounding).argmax(), port]
    return orders * delays


def _input_delay(reflected: Complex, freq_hz: Real, rough_delay: float) -> float:
    """The delay of B11 (node, case) with which it lies nearest to a straight line, within a quarter turn of another.

    A well-matched input's reflection passes close to zero. Its phase then moves quickly, but not through any delay.
    """
    if len(freq_hz) < 3 or not reflected.any():
        return rough_delay
    trials = rough_delay + _trial_delays(_REFINING_LAGS, freq_hz)
    aligned = reflected[:, None] * np.exp(1j * np.outer(freq_hz - freq_hz[0], trials))[..., None]
    return float(trials[(np.abs(_differences(aligned, freq_hz)) ** 2).sum(axis=(0, 2)).argmin()])


def _check_lag(name: str, outgoing: Real, freq_hz: Real) -> None:
    """Warn if the output's phase moves so far between fundamentals that whole turns may have been missed."""
    port = min(outgoing.shape[1], 2) - 1
    step = float(np.diff(freq_hz).min())
    lag_deg = np.degrees(outgoing[0, port] * step)
    if not _CREDIBLE_LAGS_DEG[0] <= lag_deg <= _CREDIBLE_LAGS_DEG[1]:
        warn(
            f"model '{name}': the phase of B{port + 1}1 is taken to move by {-lag_deg:.0f} deg in {grids.hertz(step)}, "
            "from one fundamental to the next. If it moves by a turn more or less, phases and the effect of a load "
            "are wrong between them, beyond their uncertainty. Measure closer fundamentals, or take the cables out"
        )


def find(name: str, probes: Sequence[Probe], freq_hz: Real, nearest: int) -> tuple[Real, Real]:
    """The delays (harmonic, port) of the incident and of the outgoing waves, in radians per Hz of the fundamental."""
    outgoing = _outgoing_delays(probes, freq_hz)
    incident = _incident_delays(probes, freq_hz, nearest, outgoing)
    _check_lag(name, outgoing, freq_hz)
    turns = np.exp(-1j * (freq_hz - freq_hz[nearest])[:, None, None] * incident)
    a = probes[nearest].centres
    reflected = np.array([probe.respond(a * turn).b[:, 0, 0] for probe, turn in zip(probes, turns, strict=True)])
    outgoing[0, 0] = _input_delay(reflected, freq_hz, outgoing[0, 0])
    return incident, outgoing
