"""The discrete choices of multiline TRL, made once, on the nominal measurements.

Neighbouring frequencies help to choose among roots and turns of phase, but no value depends on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....engine import Array, Complex, Real, nearest_root
from ....rf.matrices import Matrix, cascade_matrix
from ...signs import follow_sign
from .solver import Branches, Pencil, a_squared, fit_gamma, reflections, thru_factors

LEAST_PHASE_DEG = 20.0
MOST_MISFIT = 0.04
MOST_LENGTH_ERROR_DEG = 30.0

_PHASE_SCATTER = 0.3  # radians by which a line's round trip may miss its stated length
_FIRST_DOUBT, _LATER_DOUBT = 0.2, 0.04  # relative doubt of the user's estimate of beta, and of one carried along
_BAND = 1.15  # frequencies within this ratio share one correction of the estimate
_MEMORY = 7


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """By frequency.

    phase_deg: the phase difference of a single pair of lines that would be as well conditioned as the whole set.
    misfit: the third singular value of the lines' matrix over the second; zero for lines that fit the model.
    length_error_deg: the most by which a line's phase misses what gamma and its stated length give.
    reflects: (reflect, frequency), each reflect's value over its estimate.
    """

    phase_deg: Real
    misfit: Real
    length_error_deg: Real
    reflects: Complex
    good: Array


def choose(
    freq_hz: Real,
    lines: Sequence[Complex],
    lengths: Real,
    gamma_estimate: Complex,
    reflects: Sequence[Complex],
    estimates: Complex,
    offsets: Real,
) -> tuple[Branches, Diagnostics]:
    cascades = [cascade_matrix(Matrix.from_array(line)) for line in lines]
    weights, singular = _weights(cascades)
    pencil = Pencil(cascades, weights)
    root = nearest_root(pencil.discriminant, pencil.half_difference)  # the choice with |p q| < 1, as is usual
    ratios = _ratios(pencil, root, cascades)
    phase_deg = _effective_phase(ratios)
    misfit = singular[:, 2] / singular[:, 1] if len(lines) > 2 else np.zeros(len(freq_hz))
    good = (phase_deg >= LEAST_PHASE_DEG) & (misfit <= MOST_MISFIT)

    boxes = pencil.boxes(root)
    passive = -np.log(np.abs(boxes.q * boxes.s * ratios[0]))  # of the two source matches, which the other root inverts
    sign, beta = _follow_beta(freq_hz, ratios, lengths, gamma_estimate.imag, passive, good)
    root = root * sign
    boxes, ratios = pencil.boxes(root), _ratios(pencil, root, cascades)
    logs = _unwrapped(ratios, beta, lengths)
    gamma = fit_gamma(list(logs), list(lengths))
    missed = (logs + 2 * gamma * lengths[:, None]).imag
    length_error_deg = np.rad2deg(np.abs(missed - missed.mean(axis=0)).max(axis=0)) / 2

    seen = [reflections(boxes, reflect) for reflect in reflects]
    at_port_2 = np.array([pair[1] for pair in seen])
    a = np.sqrt(a_squared(thru_factors(boxes, cascades[0])[1], seen, at_port_2))
    relative = np.array([pair[0] for pair in seen]) / a / (estimates[:, None] * np.exp(-2 * gamma * offsets[:, None]))
    sign = follow_sign(freq_hz, relative[0], good)
    branches = Branches(weights, root, ratios, logs, at_port_2, a * sign)
    return branches, Diagnostics(phase_deg, misfit, length_error_deg, relative * sign, good)


def _weights(cascades: Sequence[Matrix]) -> tuple[Complex, Real]:
    """C_ij = trace(inv(M_i) M_j) = z_i/z_j + z_j/z_i has rank 2, and its leading singular vectors span z and 1/z."""
    measured = np.stack([cascade.array() for cascade in cascades], axis=1)
    inverses = np.stack([cascade.adjugate().scaled(1 / cascade.det()).array() for cascade in cascades], axis=1)
    traces = np.einsum("fiab,fjba->fij", inverses, measured)
    usable = np.isfinite(traces).all(axis=(1, 2))
    left, singular, _ = np.linalg.svd(np.where(usable[:, None, None], traces, 0))
    return np.ascontiguousarray(np.where(usable, left[:, :, :2].conj().T, np.nan)), singular


def _ratios(pencil: Pencil, root: Complex, cascades: Sequence[Matrix]) -> Complex:
    """(line, frequency): a b z^2"""
    boxes = pencil.boxes(root)
    return np.array([np.divide(*boxes.diagonal(cascade)) for cascade in cascades])


def _effective_phase(ratios: Complex) -> Real:
    pairs = ratios[:, None] / ratios[None, :]
    sine = np.sqrt(np.abs(pairs + 1 / pairs - 2).sum(axis=(0, 1)) / 8)
    return np.rad2deg(np.arcsin(np.minimum(np.nan_to_num(sine), 1)))


def _follow_beta(
    freq_hz: Real, ratios: Complex, lengths: Real, estimate: Real, passive: Real, good: Array
) -> tuple[Real, Real]:
    """Which eigenvalue is z (+1 or -1), and beta. The estimate is corrected band by band from the good points below."""
    sign, beta = np.ones(len(freq_hz)), np.zeros(len(freq_hz))
    bands = np.floor(np.log(freq_hz / freq_hz[0]) / np.log(_BAND))
    recent = [1.0]  # a median, so that one corrupt point misleads no other
    for band in np.unique(bands):
        here = bands == band
        doubt = _FIRST_DOUBT if len(recent) < 4 else _LATER_DOUBT
        expected = estimate[here] * (np.median(recent) if len(recent) > 2 else 1)
        sign[here], beta[here] = _likeliest(ratios[:, here], lengths, expected, doubt, passive[here])
        found = (beta[here] / estimate[here])[good[here]]
        recent = [*recent, *found[np.isfinite(found)]][-_MEMORY:]
    return sign, beta


def _likeliest(ratios: Complex, lengths: Real, expected: Real, doubt: float, passive: Real) -> tuple[Real, Real]:
    """Of the values of beta that the longest and shortest line allow, the one that best fits all the evidence."""
    span = np.ptp(lengths)
    extreme = np.log(ratios[lengths.argmax()] / ratios[lengths.argmin()])
    signs = np.array([1.0, -1.0])[:, None, None]
    reach = int(min(np.ceil(5 * doubt * expected.max() * span / np.pi), 200)) + 1
    phase = -signs * extreme.imag
    turns = np.rint((2 * expected * span - phase) / (2 * np.pi)) + np.arange(-reach, reach + 1)[:, None]
    beta = (phase + 2 * np.pi * turns) / (2 * span)  # (sign, turn, frequency)
    aligned = np.exp(1j * (signs[..., None] * np.angle(ratios.T) + 2 * beta[..., None] * lengths))
    cost = 2 * (len(lengths) - np.abs(aligned.sum(axis=-1))) / _PHASE_SCATTER**2
    cost += ((beta - expected) / (doubt * np.maximum(expected, (expected + beta) / 2) + 0.02 / span)) ** 2
    # Lines lose power, which is weak evidence. A source match is below 1, which outweighs any estimate.
    cost += np.clip(signs * extreme.real / 0.05, 0, 2) ** 2 - signs * 100 * np.clip(np.nan_to_num(passive), -1, 1)
    best = np.nan_to_num(cost, nan=np.inf).reshape(-1, len(expected)).argmin(axis=0)
    return signs.ravel()[best // beta.shape[1]], beta.reshape(-1, len(expected))[best, np.arange(len(expected))]


def _unwrapped(ratios: Complex, beta: Real, lengths: Real) -> Complex:
    expected = -2j * beta * lengths[:, None]
    rest = ratios * np.exp(-expected)
    return expected + np.log(rest / (rest / np.abs(rest)).sum(axis=0))
