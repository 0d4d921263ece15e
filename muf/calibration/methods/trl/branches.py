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
# The relative uncertainty of beta as the user estimates it, and once the lower frequencies have corrected that.
_U_ESTIMATED_BETA, _U_CORRECTED_BETA = 0.2, 0.04
_BAND = 1.15  # frequencies within this ratio share one correction of the estimate
_RECENT_POINTS = 7  # how many of the last good points that correction comes from


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How well the standards determine the calibration, at each frequency.

    phase_deg: the phase difference of a single pair of lines that would be as well conditioned as the whole set.
    misfit: the third singular value of the lines' matrix over the second; zero for lines that fit the model.
    length_error_deg: the most by which a line's phase misses what gamma and its stated length give.
    reflects: (reflect, frequency), each reflect's value over its estimate.
    good: whether both `phase_deg` and `misfit` are within their limits.
    """

    phase_deg: Real
    misfit: Real
    length_error_deg: Real
    reflects: Complex
    good: Array


def choose_branches(
    freq_hz: Real,
    lines: Sequence[Complex],
    lengths: Real,
    gamma_estimate: Complex,
    reflects: Sequence[Complex],
    estimates: Complex,
    offsets: Real,
) -> tuple[Branches, Diagnostics]:
    """Choose the weights, roots and turns of phase. The notation is that of `solver.py`.

    Lines and reflects are (frequency, 2, 2), and `lengths` is in metres. `estimates` and `offsets` are the reflects'.
    """
    cascades = [cascade_matrix(Matrix.from_array(line)) for line in lines]
    weights, singular = _weights(cascades)
    pencil = Pencil(cascades, weights)
    root = nearest_root(pencil.discriminant, pencil.half_difference)  # the choice with |p q| < 1, as is usual
    ratios = _ratios(pencil, root, cascades)
    phase_deg = _effective_phase(ratios)
    misfit = singular[:, 2] / singular[:, 1] if len(lines) > 2 else np.zeros(len(freq_hz))
    good = (phase_deg >= LEAST_PHASE_DEG) & (misfit <= MOST_MISFIT)

    boxes = pencil.boxes(root)
    # This is positive if the product of the two source matches is below 1. The other root inverts that product.
    passivity = -np.log(np.abs(boxes.q * boxes.s * ratios[0]))
    sign, beta = _follow_beta(freq_hz, ratios, lengths, gamma_estimate.imag, passivity, good)
    root = root * sign
    boxes, ratios = pencil.boxes(root), _ratios(pencil, root, cascades)
    logs = _unwrapped_logs(ratios, beta, lengths)
    gamma = fit_gamma(list(logs), list(lengths))
    phase_errors = (logs + 2 * gamma * lengths[:, None]).imag
    length_error_deg = np.rad2deg(np.abs(phase_errors - phase_errors.mean(axis=0)).max(axis=0)) / 2

    scaled_reflects = [reflections(boxes, reflect) for reflect in reflects]
    at_port_1 = np.array([pair[0] for pair in scaled_reflects])
    at_port_2 = np.array([pair[1] for pair in scaled_reflects])
    a = np.sqrt(a_squared(thru_factors(boxes, cascades[0])[1], scaled_reflects, at_port_2))
    relative = at_port_1 / a / (estimates[:, None] * np.exp(-2 * gamma * offsets[:, None]))
    sign = follow_sign(freq_hz, relative[0], good)
    branches = Branches(weights, root, ratios, logs, at_port_2, a * sign)
    return branches, Diagnostics(phase_deg, misfit, length_error_deg, relative * sign, good)


def _weights(cascades: Sequence[Matrix]) -> tuple[Complex, Real]:
    """The weights (2, line, frequency) of the sums U and V, and the singular values (frequency, line) of C.

    C_ij = trace(inv(M_i) M_j) = z_i/z_j + z_j/z_i has rank 2, and its leading singular vectors span z and 1/z.
    """
    measured = np.stack([cascade.array() for cascade in cascades], axis=1)
    inverses = np.stack([cascade.adjugate().scaled(1 / cascade.det()).array() for cascade in cascades], axis=1)
    traces = np.einsum("fiab,fjba->fij", inverses, measured)
    usable = np.isfinite(traces).all(axis=(1, 2))
    left, singular, _ = np.linalg.svd(np.where(usable[:, None, None], traces, 0))
    return np.ascontiguousarray(np.where(usable, left[:, :, :2].conj().T, np.nan)), singular


def _ratios(pencil: Pencil, root: Complex, cascades: Sequence[Matrix]) -> Complex:
    """Each line's N11/N22, which is a b z^2, as (line, frequency)."""
    boxes = pencil.boxes(root)
    return np.array([np.divide(*boxes.diagonal(cascade)) for cascade in cascades])


def _effective_phase(ratios: Complex) -> Real:
    """The angle in degrees whose squared sine is the sum of those of the phase differences of all pairs of lines."""
    pairs = ratios[:, None] / ratios[None, :]
    sine = np.sqrt(np.abs(pairs + 1 / pairs - 2).sum(axis=(0, 1)) / 8)
    return np.rad2deg(np.arcsin(np.minimum(np.nan_to_num(sine), 1)))


def _follow_beta(
    freq_hz: Real, ratios: Complex, lengths: Real, estimate: Real, passivity: Real, good: Array
) -> tuple[Real, Real]:
    """The sign of the root, which says which eigenvalue is z, and beta in rad/m.

    The `estimate` of beta is corrected band by band, from the good points at lower frequencies.
    """
    sign, beta = np.ones(len(freq_hz)), np.zeros(len(freq_hz))
    bands = np.floor(np.log(freq_hz / freq_hz[0]) / np.log(_BAND))
    recent = [1.0]  # beta over its estimate; their median is used, so that one corrupt point misleads no other
    for band in np.unique(bands):
        in_band = bands == band
        u_relative = _U_ESTIMATED_BETA if len(recent) < 4 else _U_CORRECTED_BETA
        expected = estimate[in_band] * (np.median(recent) if len(recent) > 2 else 1)
        sign[in_band], beta[in_band] = _likeliest(ratios[:, in_band], lengths, expected, u_relative, passivity[in_band])
        corrections = (beta[in_band] / estimate[in_band])[good[in_band]]
        recent = [*recent, *corrections[np.isfinite(corrections)]][-_RECENT_POINTS:]
    return sign, beta


def _likeliest(ratios: Complex, lengths: Real, expected: Real, u_relative: float, passivity: Real) -> tuple[Real, Real]:
    """The sign and the beta that best fit all the evidence, of those that the longest and the shortest line allow.

    The cost of a candidate adds up the misfit of all lines' phases, its distance from the `expected` beta, any gain
    of the lines, and any source match above 1.
    """
    span = np.ptp(lengths)
    extreme = np.log(ratios[lengths.argmax()] / ratios[lengths.argmin()])
    signs = np.array([1.0, -1.0])[:, None, None]
    reach = int(min(np.ceil(5 * u_relative * expected.max() * span / np.pi), 200)) + 1
    phase = -signs * extreme.imag
    turns = np.rint((2 * expected * span - phase) / (2 * np.pi)) + np.arange(-reach, reach + 1)[:, None]
    beta = (phase + 2 * np.pi * turns) / (2 * span)  # (sign, turn, frequency)
    aligned = np.exp(1j * (signs[..., None] * np.angle(ratios.T) + 2 * beta[..., None] * lengths))
    cost = 2 * (len(lengths) - np.abs(aligned.sum(axis=-1))) / _PHASE_SCATTER**2
    cost += ((beta - expected) / (u_relative * np.maximum(expected, (expected + beta) / 2) + 0.02 / span)) ** 2
    # Lines lose power, which is weak evidence. A source match is below 1, which outweighs any estimate.
    cost += np.clip(signs * extreme.real / 0.05, 0, 2) ** 2 - signs * 100 * np.clip(np.nan_to_num(passivity), -1, 1)
    best = np.nan_to_num(cost, nan=np.inf).reshape(-1, len(expected)).argmin(axis=0)
    return signs.ravel()[best // beta.shape[1]], beta.reshape(-1, len(expected))[best, np.arange(len(expected))]


def _unwrapped_logs(ratios: Complex, beta: Real, lengths: Real) -> Complex:
    """The logarithm of each line's ratio, up to a common constant, on the turn that beta and its length give."""
    expected = -2j * beta * lengths[:, None]
    residuals = ratios * np.exp(-expected)
    return expected + np.log(residuals / (residuals / np.abs(residuals)).sum(axis=0))
