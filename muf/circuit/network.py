"""The linear part of a circuit as plain arrays: nodes, passive blocks, and the source and load."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..engine import Complex, solve
from ..rf.matrices import Matrix
from .parts import GROUND, OPEN


def junctions(nodes: Sequence[str], ohms: Complex) -> Complex:
    """(port, port): the power waves that enter the ports, from those that leave them.

    The ports at one node share its voltage, and their currents sum to zero. `ohms` are their reference impedances.
    """
    names = np.array(nodes)
    joined = np.where(names == OPEN, np.eye(len(names), dtype=bool), names[:, None] == names)
    weight = np.sqrt(ohms.real) / ohms.conj()
    shared = 2 * np.outer(weight, weight) / (joined @ (1 / ohms.conj()))
    return np.where(joined & (names != GROUND), shared, 0) - np.diag(ohms / ohms.conj())


def reduced(joins: Complex, hertz: object, *blocks: Complex) -> Complex:
    """The S-matrix that the ports outside the blocks see. Those come first in `joins`, then each block's in turn.

    `hertz` is not used here. It is an argument so that the uncertain result has the frequencies' dimensions.
    """
    inner = sum(block.shape[-1] for block in blocks)
    outer = len(joins) - inner
    if not inner:
        return joins
    s = np.zeros((*np.broadcast_shapes(*(block.shape[:-2] for block in blocks)), inner, inner), complex)
    start = 0
    for block in blocks:
        span = slice(start, start + block.shape[-1])
        s[..., span, span] = block
        start = span.stop
    entering = np.broadcast_to(joins[outer:, :outer], (*s.shape[:-1], outer))
    loops = np.eye(inner) - joins[outer:, outer:] @ s
    into_blocks = solve(loops, entering)
    singular = np.isfinite(loops).all(axis=(-2, -1)) & ~np.isfinite(into_blocks).all(axis=(-2, -1))
    if singular.any():
        # Two shorts in parallel leave the current round them undetermined, and no port can see it.
        into_blocks[singular] = np.linalg.pinv(loops[singular], 1e-13) @ entering[singular]
    return joins[:outer, :outer] + joins[:outer, outer:] @ s @ into_blocks


@dataclass(frozen=True, eq=False)
class Embedding:
    """The wave incident on every port, as `coupling` @ (the devices' scattered waves) + `drive`.

    `coupling` is (..., case, harmonic, port, device port), and `drive` (..., case, harmonic, port). The devices' ports
    come first, then the source's and the load's.
    """

    coupling: Complex
    drive: Complex

    def incident(self, scattered: Complex) -> Complex:
        return np.einsum("...pd,...d->...p", self.coupling, scattered) + self.drive

    def of_devices(self) -> "Embedding":
        """The same, for the devices' ports alone."""
        count = self.coupling.shape[-1]
        return Embedding(self.coupling[..., :count, :], self.drive[..., :count])


def terminated(s: Complex, gamma: Complex) -> tuple[Complex, Complex]:
    """End the last two ports of `s` (..., port, port) in the reflections `gamma` (..., 2).

    Returns two matrices that give the waves leaving every port: the first from the waves that enter the other ports,
    and the second from the waves that the two ends emit.
    """
    loop = Matrix.from_array(np.eye(2) - gamma[..., None] * s[..., -2:, -2:])
    by_ends = s[..., -2:] @ loop.adjugate().scaled(1 / loop.det()).array()
    return s[..., :-2] + by_ends @ (gamma[..., None] * s[..., -2:, :-2]), by_ends
