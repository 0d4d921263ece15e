"""The polynomial through the measured values around a wanted one, and the size of its error.

With n nodes a step h apart, the polynomial misses by about D_n prod(x - x_i) / (n! h^n), where D_n is the difference of
order n. The nodes give the differences only up to D_(n-1), so D_n is foretold from the rate at which they fall.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from ...engine import Array, Index, Real

_MOST_NODES = 4
_RATES = (0.1, 2.0)  # the least and the greatest ratio of one difference to the one before that is believed


def _gaps(nodes: Real) -> Real:
    """(node): the product of each node's distances from the others."""
    return (nodes[:, None] - nodes + np.eye(len(nodes))).prod(axis=1)


@dataclass(frozen=True, eq=False)
class Stencil:
    """The rising `nodes` around the `wanted` value, which is none of them."""

    nodes: Real
    wanted: float

    @staticmethod
    def around(measured: Real, wanted: float) -> "Stencil":
        """Two of the rising `measured` values on each side, or at an end more on the other side."""
        count = min(len(measured), _MOST_NODES)
        first = int(np.clip(np.searchsorted(measured, wanted) - count // 2, 0, len(measured) - count))
        return Stencil(measured[first : first + count], wanted)

    @property
    def _offsets(self) -> Real:
        """(node): the wanted value's distance from each node, in mean steps."""
        return (self.wanted - self.nodes) / np.diff(self.nodes).mean()

    @property
    def sides(self) -> Index:
        """The positions of the nodes on either side of the wanted value, the nearer first."""
        pair = np.searchsorted(self.nodes, self.wanted) + np.array([-1, 0])
        return pair[np.argsort(np.abs(self._offsets[pair]), kind="stable")]

    @property
    def weights(self) -> Real:
        """(node): Lagrange's weights."""
        return self._offsets.prod() / self._offsets / _gaps(-self._offsets)

    @property
    def differences(self) -> Real:
        """(2, node): the weights of the highest difference, and of the one before it, without the furthest node."""
        positions = -self._offsets
        count = len(positions)
        nearer = np.arange(count) != np.abs(positions).argmax()
        weights = np.zeros((2, count))
        weights[0] = factorial(count - 1) / _gaps(positions)
        weights[1, nearer] = factorial(count - 2) / _gaps(positions[nearer])
        return weights

    def _sizes(self, values: Array) -> Real:
        """(order, output): the largest difference of each order among the values (node, case, output)."""
        positions, sizes = -self._offsets, []
        for order in range(1, len(positions) + 1):
            sizes.append(np.linalg.norm(values, axis=1).max(axis=0))
            values = order * np.diff(values, axis=0) / (positions[order:] - positions[:-order])[:, None, None]
        return np.maximum(sizes, 1e-100)

    def error_factors(self, values: Array, bend: Real) -> Real:
        """(2, output): what takes each of the `differences` to an error, from trial values (node, case, output).

        The highest difference falls at the latest rate that is known, or at the mean rate if that is slower. But it
        vanishes where the nodes straddle a peak or a point of inflection, and the error does not. So the difference
        before it foretells the error too, and a second, independent part makes up for what the first falls short.
        That takes two orders to shrink by at least `bend` (output) times the square of the relative slope.
        """
        sizes = self._sizes(values)
        mean_rates = (sizes[1:] / sizes[0]) ** (1 / np.arange(1, len(sizes))[:, None])
        mean_rate = np.clip(mean_rates.max(axis=0), *_RATES)
        earlier_rate, latest_rate = np.minimum(sizes[-2:] / sizes[-3:-1], _RATES[1])
        rate = np.maximum(latest_rate, mean_rate)
        two_orders = np.minimum(np.maximum(earlier_rate**2, bend * mean_rates[0] ** 2), _RATES[1])
        shortfall = np.sqrt(np.maximum(two_orders**2 - (rate * latest_rate) ** 2, mean_rate**4))
        return self._offsets.prod() / factorial(len(self.nodes)) * np.stack([rate, shortfall])
