"""The two error boxes of a four-receiver analyser, as plain NumPy.

At port 1, b0 = e00 a0 + e01 b and a = e10 a0 + e11 b, with (a0, b0) read and (a, b) at the device. Port 2 is alike,
with e33, e32, e23 and e22. `terms` holds, along its last axis, the seven products in TERMS that ratios can fix.
"""

import numpy as np

from ..engine.arrays import Complex, Real
from ..rf.matrices import Matrix, stacked, unstacked

# e00, e11, e10 e01, e33, e22, e23 e32, e10 e32
TERMS = ("directivity_1", "match_1", "tracking_1", "directivity_2", "match_2", "tracking_2", "transmission")


def correct_two_port(raw: Complex, terms: Complex) -> Complex:
    """`raw` is (..., 2, 2), free of switch terms. Nothing divides by a reading, so isolating devices work."""
    directivity_1, match_1, tracking_1, directivity_2, match_2, tracking_2, forward = unstacked(terms)
    s = Matrix.of(raw)
    n11, n22 = (s.m11 - directivity_1) / tracking_1, (s.m22 - directivity_2) / tracking_2
    n21, n12 = s.m21 / forward, s.m12 * forward / (tracking_1 * tracking_2)
    loop, near_1, near_2 = n21 * n12, 1 + n11 * match_1, 1 + n22 * match_2
    scaled = Matrix(n11 * near_2 - loop * match_2, n12, n21, n22 * near_1 - loop * match_1)
    return scaled.scaled(1 / (near_1 * near_2 - loop * match_1 * match_2)).array()


def correct_one_port(raw: Complex, terms: Complex, port: int) -> Complex:
    """`raw` is (..., 1, 1)."""
    directivity, match, tracking = unstacked(terms)[3 * (port - 1) : 3 * port]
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


def wave_matrices(terms: Complex, e10: Complex) -> Complex:
    """(..., port, 2, 2): at each port, (a, b) at the device is this matrix times the (a, b) that was read."""
    directivity_1, match_1, tracking_1, directivity_2, match_2, tracking_2, forward = unstacked(terms)
    ports = []
    for directivity, match, tracking, outwards in (
        (directivity_1, match_1, tracking_1, tracking_1 / e10),
        (directivity_2, match_2, tracking_2, forward / e10),
    ):
        matrix = Matrix(tracking - match * directivity, match, -directivity, np.ones(()))
        ports.append(matrix.scaled(1 / outwards).array())
    return np.stack(ports, axis=-3)


def correct_waves(a: Complex, b: Complex, matrix: Complex) -> tuple[Complex, Complex]:
    box = Matrix.of(matrix)
    return box.m11 * a + box.m12 * b, box.m21 * a + box.m22 * b
