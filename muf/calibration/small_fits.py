"""Least squares with a few unknowns at very many points, on separate element arrays."""

from collections.abc import Sequence

import numpy as np

from ..engine import Array


def fit_columns(columns: Sequence[Array], observed: Array) -> list[Array]:
    """The coefficients of the columns, all (reading, ...), by modified Gram-Schmidt."""
    rest = [*columns, observed]
    shares: list[list[Array]] = []
    for _ in columns:
        head, *rest = rest
        weights = head.conj() / (head.real**2 + head.imag**2).sum(axis=0)
        shares.append([(weights * other).sum(axis=0) for other in rest])
        if len(rest) > 1:
            rest = [other - head * share for other, share in zip(rest, shares[-1], strict=True)]
    found: list[Array] = []
    for row in reversed(shares):
        found.insert(0, row[-1] - sum(share * later for share, later in zip(row, found, strict=False)))
    return found


def fit_moebius(inputs: Array, outputs: Array) -> list[Array]:
    """(c0, c1, c2) of output = (c0 + c1 input)/(1 - c2 input). Three pairs fix them, and more give least squares."""
    inputs, outputs = np.broadcast_arrays(inputs, outputs)
    columns = inputs, inputs * outputs, outputs
    means = [column.mean(axis=0) for column in columns]
    *centred, observed = (column - mean for column, mean in zip(columns, means, strict=True))
    c1, c2 = fit_columns(centred, observed)
    return [means[2] - c1 * means[0] - c2 * means[1], c1, c2]


def readings_first(values: Sequence[Array], others: Sequence[Array] = ()) -> Array:
    """Stack along a new first axis, with the rank that they have together with `others`."""
    rank = max(np.ndim(value) for value in (*values, *others))
    stacked = np.stack(np.broadcast_arrays(*values))
    return stacked.reshape(len(stacked), *[1] * (rank + 1 - stacked.ndim), *stacked.shape[1:])


def spread_of_three(values: Array) -> Array:
    """For values (reading, ...): how far apart the three most distinct are, as the least distance among them."""
    distance = np.abs(values[:, None] - values[None, :])
    return np.minimum(np.minimum(distance[:, :, None], distance[:, None, :]), distance[None]).max(axis=(0, 1, 2))
