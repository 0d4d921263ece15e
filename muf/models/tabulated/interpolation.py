"""Local polynomials along an axis that is itself uncertain.

They are local, unlike a spline, so the noise of one drive level reaches only its neighbours.
"""

import numpy as np

from ...engine import Index, Real


def stencil_size(axis: Real) -> int:
    """Five nodes where the drives are far apart; three where they are dense, and more would only add noise."""
    if len(axis) < 2:
        return 1
    return min(len(axis), 5 if np.median(axis[1:] / axis[:-1]) > 10 ** (0.75 / 20) else 3)


def _windows(centre: Index, size: int, count: int) -> Index:
    return np.clip(centre - size // 2, 0, count - size)


def neighbours(count: int, size: int) -> Index:
    """(point, size): each point itself, then the others of its stencil."""
    own = np.arange(count)[:, None]
    start = _windows(own, size, count)
    return start + (own - start + np.arange(size)) % size


def _lagrange(nodes: Real, x: Real) -> Real:
    """Weights (..., node) of the polynomial through `nodes`, at `x` (...)."""
    weights = np.ones(nodes.shape)
    for turn in range(1, nodes.shape[-1]):
        others = nodes.take(np.arange(nodes.shape[-1]) - turn, axis=-1)
        weights *= (x[..., None] - others) / (nodes - others)
    return weights


def slope_weights(nodes: Real) -> Real:
    """Weights (..., node) of that polynomial's derivative at the first node."""
    rest = nodes[..., 1:]
    weights = _lagrange(rest, nodes[..., 0]) / (rest - nodes[..., :1])
    return np.concatenate([-weights.sum(axis=-1, keepdims=True), weights], axis=-1)


def reach(axis: Real) -> tuple[Real, Real]:
    """How far the polynomials are followed: half a step beyond each end of `axis` (batch, point)."""
    if axis.shape[-1] < 2:
        return axis, axis
    low, high = axis[:, :1], axis[:, -1:]
    return low * np.sqrt(low / axis[:, 1:2]), high * np.sqrt(high / axis[:, -2:-1])


def weights_at(axis: Real, x: Real, size: int) -> tuple[Index, Real]:
    """Nodes and their weights (batch, case, node), for `x` (batch, case) on `axis` (batch, point).

    Between two nodes, the polynomials centred on each are blended linearly, which makes the slope continuous.
    """
    count = axis.shape[-1]
    batch = np.arange(len(axis))[:, None, None]
    width = min(size + 1, count)
    left = np.clip((axis[:, None, :] <= x[..., None]).sum(axis=-1) - 1, 0, max(count - 2, 0))
    starts = _windows(left, size, count), _windows(left + 1, size, count)
    first = np.minimum(starts[0], count - width)
    nodes = first[..., None] + np.arange(width)
    places = axis[batch, nodes]
    if width == size:
        return nodes, _lagrange(places, x)
    lower, upper = axis[batch[..., 0], left], axis[batch[..., 0], left + 1]
    along = np.clip((x - lower) / (upper - lower), 0, 1)
    share = ((1 - along) * (starts[0] - first) + along * (starts[1] - first))[..., None]
    weights = np.zeros(places.shape)
    weights[..., :-1] = (1 - share) * _lagrange(places[..., :-1], x)
    weights[..., 1:] += share * _lagrange(places[..., 1:], x)
    return nodes, weights
