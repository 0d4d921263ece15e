"""The function of one port of a time-domain model: a network or a polynomial of features x, (..., time, feature).

`value(x, weights, change)` is linear in `change`, a batch of departures from the weights. Many combinations of a
network's weights are barely fixed by the data, and a finite step along one would add a curvature that no retraining
has, since a retrained network follows the curved valley.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from math import comb

import numpy as np

from ...engine import Index, Real, stored_as


@stored_as("time-domain network")
@dataclass(frozen=True)
class Network:
    """Layers of tanh units and a weighted sum of the last, which is therefore bounded."""

    features: int
    units: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum((before + 1) * after for before, after in pairwise((self.features, *self.units, 1)))

    @property
    def width(self) -> int:
        return max(self.units)

    def describe(self) -> str:
        return f"a network of {' and '.join(map(str, self.units))} tanh units"

    def layers(self, weights: Real) -> list[Real]:
        """Each layer's (..., input, unit), with the biases as the last input."""
        found, start = [], 0
        for before, after in pairwise((self.features, *self.units, 1)):
            stop = start + (before + 1) * after
            found.append(weights[..., start:stop].reshape(*weights.shape[:-1], before + 1, after))
            start = stop
        return found

    def restricted(self, features: Index) -> tuple["Network", Index]:
        """The same function where all other features are zero, and which of the weights are its own."""
        first, *later = self.layers(np.arange(self.size, dtype=float))
        own = np.concatenate([first[[*features, -1]], *later], axis=None)
        return Network(len(features), self.units), own.astype(np.intp)

    def initial(self, generator: np.random.Generator) -> Real:
        weights = generator.standard_normal(self.size)
        *hidden, last = self.layers(weights)
        for layer in hidden:
            layer[:-1] *= 1 / np.sqrt(len(layer))
            layer[-1] *= 0.5
        last *= 0.1
        return weights

    def value(self, x: Real, weights: Real, change: Real | None = None) -> Real:
        """(batch, point), from x (batch, point, feature) and `change` (batch, weight)."""
        *hidden, last = self.layers(weights)
        changes, moved = self.layers(change) if change is not None else [], None
        for place, layer in enumerate(hidden):
            before, x = x, _units(x, layer)
            if changes:
                inner = _affine(before, changes[place])
                if moved is not None:
                    inner += moved @ layer[:-1]
                moved = np.square(x)
                np.subtract(1, moved, out=moved)
                moved *= inner
        if moved is None:
            return _affine(x, last)[..., 0]
        return (_affine(x, last + changes[-1]) + moved @ last[:-1])[..., 0]

    def jacobian(self, x: Real, weights: Real, analysis: Real) -> Real:
        """(state, channel, weight), of the channels `analysis` (channel, time) @ value."""
        layers, inputs = self.layers(weights), [x]
        for layer in layers[:-1]:
            inputs.append(_units(inputs[-1], layer))
        found = np.empty((len(x), len(analysis), self.size), x.dtype)
        blocks = self.layers(found)
        blocks[-1][..., :-1, 0], blocks[-1][..., -1, 0] = analysis @ inputs[-1], analysis.sum(axis=1)
        slope = layers[-1][:-1, 0]
        for place in reversed(range(len(self.units))):
            slope = slope * (1 - inputs[place + 1] ** 2)
            weighted = np.ascontiguousarray(inputs[place].swapaxes(1, 2))[:, None] * analysis[:, None]
            product = weighted.reshape(len(x), -1, x.shape[1]) @ slope
            blocks[place][..., :-1, :] = product.reshape(len(x), len(analysis), -1, slope.shape[-1])
            blocks[place][..., -1, :] = analysis @ slope
            if place:
                slope = slope @ layers[place][:-1].T
        return found


def _affine(x: Real, layer: Real) -> Real:
    found = x @ layer[..., :-1, :]
    found += layer[..., -1:, :]
    return found


def _units(x: Real, layer: Real) -> Real:
    """tanh as 1 - 2/(exp(2 y) + 1), which takes little more than half the time."""
    found = _affine(x, 2 * layer)
    with np.errstate(over="ignore", under="ignore"):
        np.exp(found, out=found)
        found += 1
        np.divide(-2, found, out=found)
    found += 1
    return found


@stored_as("time-domain polynomial")
@dataclass(frozen=True)
class Monomials:
    """All products of up to `order` features of one group. Features of different groups are never present together."""

    groups: tuple[tuple[int, ...], ...]
    order: int

    @cached_property
    def terms(self) -> list[tuple[int, ...]]:
        return [term for degree in range(self.order + 1) for term in _products(self.groups, degree)]

    @cached_property
    def size(self) -> int:
        """Without listing the terms where they are far too many."""
        least = comb(max(map(len, self.groups)) + self.order, self.order)
        return least if least > 10_000 else len(self.terms)

    @property
    def width(self) -> int:
        return self.size

    def describe(self) -> str:
        return f"a polynomial of order {self.order}"

    def restricted(self, features: Index) -> tuple["Monomials", Index]:
        """The same function where all other features are zero, and which of the weights are its own."""
        place = {feature: number for number, feature in enumerate(features.tolist())}
        groups = tuple(tuple(place[one] for one in group if one in place) for group in self.groups)
        return Monomials(groups, self.order), np.flatnonzero([place.keys() >= set(term) for term in self.terms])

    def initial(self, generator: np.random.Generator) -> Real:
        return np.zeros(self.size)

    @cached_property
    def _steps(self) -> list[tuple[Index, Index, Index]]:
        """For each degree: its terms, and the lower term and the feature whose product each is."""
        place = {term: number for number, term in enumerate(self.terms)}
        rows = [
            np.array([(place[term], place[term[:-1]], term[-1]) for term in self.terms if len(term) == degree]).T
            for degree in range(1, self.order + 1)
        ]
        return [(own, lower, feature) for own, lower, feature in rows]

    def _columns(self, x: Real) -> Real:
        """(batch, term, point)"""
        x = np.ascontiguousarray(x.swapaxes(1, 2))
        found = np.empty((len(x), self.size, x.shape[-1]), x.dtype)
        found[:, 0] = 1
        for own, lower, feature in self._steps:
            np.multiply(found[:, lower], x[:, feature], out=found[:, own[0] : own[-1] + 1])
        return found

    def value(self, x: Real, weights: Real, change: Real | None = None) -> Real:
        return ((weights if change is None else weights + change)[..., None, :] @ self._columns(x))[..., 0, :]

    def jacobian(self, x: Real, weights: Real, analysis: Real) -> Real:
        return analysis @ self._columns(x).swapaxes(1, 2)


def _products(groups: Sequence[Sequence[int]], degree: int) -> list[tuple[int, ...]]:
    return sorted({term for group in groups for term in combinations_with_replacement(group, degree)})


Form = Network | Monomials
