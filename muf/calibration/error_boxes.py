"""The two error boxes of a four-receiver analyser, as plain NumPy.

At port 1, b0 = e00 a0 + e01 b and a = e10 a0 + e11 b, with (a0, b0) read and (a, b) at the device. Port 2 is alike,
with e33, e32, e23 and e22. `terms` holds, along its last axis, the seven products in TERMS that ratios can fix, or
the first three for a one-port calibration.
"""

import numpy as np

from ..engine import Array, Complex, Real
from ..rf.matrices import Matrix, remove_switch_terms, stacked, unstacked

# e00, e11, e10 e01, e33, e22, e23 e32, e10 e32
TERMS = ("directivity_1", "match_1", "tracking_1", "directivity_2", "match_2", "tracking_2", "transmission")
# What the twelve-term model has beyond those: see `from_twelve_terms`.
TWELVE = ("isolation_forward", "isolation_reverse", "switch_forward", "switch_reverse", "imbalance")


def correct_two_port(raw: Complex, terms: Complex) -> Complex:
    """`raw` is (..., 2, 2), free of switch terms. Nothing divides by a reading, so isolating devices work."""
    directivity_1, match_1, tracking_1, directivity_2, match_2, tracking_2, forward = unstacked(terms)
    s = Matrix.from_array(raw)
    n11, n22 = (s.m11 - directivity_1) / tracking_1, (s.m22 - directivity_2) / tracking_2
    n21, n12 = s.m21 / forward, s.m12 * forward / (tracking_1 * tracking_2)
    loop, near_1, near_2 = n21 * n12, 1 + n11 * match_1, 1 + n22 * match_2
    scaled = Matrix(n11 * near_2 - loop * match_2, n12, n21, n22 * near_1 - loop * match_1)
    return scaled.scaled(1 / (near_1 * near_2 - loop * match_1 * match_2)).array()


def correct_one_port(raw: Complex, terms: Complex, place: int) -> Complex:
    """`raw` is (..., 1, 1), read at the port whose terms are the first three (`place` 0) or the next (1)."""
    directivity, match, tracking = unstacked(terms)[3 * place : 3 * place + 3]
    offset = raw[..., 0, 0] - directivity
    return (offset / (tracking + match * offset))[..., None, None]


def shift_planes(terms: Complex, gamma: Complex, distances: Real) -> Complex:
    """Move the planes towards the device, along the line, by `distances` (..., port) in metres."""
    directivity_1, match_1, tracking_1, directivity_2, match_2, tracking_2, forward = unstacked(terms)
    one, two = np.exp(-gamma * distances[..., 0]), np.exp(-gamma * distances[..., 1])
    there_and_back_1, there_and_back_2 = one * one, two * two
    return stacked(
        directivity_1,
        match_1 * there_and_back_1,
        tracking_1 * there_and_back_1,
        directivity_2,
        match_2 * there_and_back_2,
        tracking_2 * there_and_back_2,
        forward * one * two,
    )


def from_twelve_terms(raw: Complex, extra: Complex) -> Complex:
    """Ratios that the two error boxes alone explain.

    The twelve-term model is those boxes with isolation, the switch terms that its load matches imply, and a reverse
    transmission that need not agree with the forward one: `imbalance` is the factor that makes it agree.
    """
    s = Matrix.from_array(raw)
    balanced = Matrix(s.m11, (s.m12 - extra[..., 1]) * extra[..., 4], s.m21 - extra[..., 0], s.m22)
    return remove_switch_terms(balanced.array(), extra[..., 2:4])


def _as_read(s: Matrix, terms: Complex) -> Complex:
    """The inverse of `correct_two_port`."""
    directivity_1, match_1, tracking_1, directivity_2, match_2, tracking_2, forward = unstacked(terms)
    det = s.det()
    loop = 1 - match_1 * s.m11 - match_2 * s.m22 + match_1 * match_2 * det
    return Matrix(
        directivity_1 + tracking_1 * (s.m11 - match_2 * det) / loop,
        tracking_1 * tracking_2 / forward * s.m12 / loop,
        forward * s.m21 / loop,
        directivity_2 + tracking_2 * (s.m22 - match_1 * det) / loop,
    ).array()


def from_later_tiers(raw: Complex, tiers: Complex) -> Complex:
    """As `from_twelve_terms`, for tiers that see corrected data. `tiers` is (..., tier, 12): the seven terms that lead
    up to each, and its own five."""
    for tier in np.moveaxis(tiers, -2, 0):
        before, extra = tier[..., :7], tier[..., 7:]
        raw = _as_read(Matrix.from_array(from_twelve_terms(correct_two_port(raw, before), extra)), before)
    return raw


def with_tier(tiers: Complex | None, before: Complex, extra: Complex) -> Complex:
    """One more tier for `from_later_tiers`."""
    rows = [] if tiers is None else list(np.moveaxis(tiers, -2, 0))
    return np.stack(np.broadcast_arrays(*rows, stacked(*unstacked(before), *unstacked(extra))), axis=-2)


def wave_matrices(terms: Complex, e10: Array) -> Complex:
    """(..., port, 2, 2): at each port, (a, b) at the device is this matrix times the (a, b) that was read."""
    each, ports = unstacked(terms), []
    for place in range(len(each) // 3):
        directivity, match, tracking = each[3 * place : 3 * place + 3]
        matrix = Matrix(tracking - match * directivity, match, -directivity, np.ones(()))
        ports.append(matrix.scaled(e10 / (each[6] if place else tracking)).array())
    return np.stack(np.broadcast_arrays(*ports), axis=-3)


def terms_of(*boxes: Matrix) -> tuple[Complex, Array]:
    """The terms and e10 of each port's wave matrix: the inverse of `wave_matrices`."""
    terms = [term for box in boxes for term in (-box.m21 / box.m22, box.m12 / box.m22, box.det() / box.m22**2)]
    e10 = terms[2] * boxes[0].m22
    return stacked(*terms, *(e10 / box.m22 for box in boxes[1:])), e10


def transformed(terms: Complex, matrices: Complex) -> tuple[Complex, Complex]:
    """The terms for new waves, which are `matrices` (..., port, 2, 2) times the old; and the factor on e10."""
    boxes = wave_matrices(terms, np.ones(()))
    pairs = zip(np.moveaxis(matrices, -3, 0), np.moveaxis(boxes, -3, 0), strict=True)
    return terms_of(*(Matrix.from_array(change) @ Matrix.from_array(box) for change, box in pairs))


def correct_waves(a: Complex, b: Complex, matrix: Complex) -> tuple[Complex, Complex]:
    box = Matrix.from_array(matrix)
    return box.m11 * a + box.m12 * b, box.m21 * a + box.m22 * b
