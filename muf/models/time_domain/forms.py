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
    """Layers of tanh units and a weighted sum of the last, which is therefore bounded.

    `features` is the number of its inputs, and `units` the size of each layer.
    """

    features: int
    units: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum((inputs + 1) * units for inputs, units in pairwise((self.features, *self.units, 1)))

    @property
    def width(self) -> int:
        """The most values that it holds at once for one instant."""
        return max(self.units)

    def describe(self) -> str:
        return f"a network of {' and '.join(map(str, self.units))} tanh units"

    def samples_per_period(self, harmonics: int) -> int:
        """A network makes harmonics of every order, so it is sampled densely enough that little of them aliases."""
        return 8 * (harmonics + 1)

    def training_values(self, values: Real) -> Real:
        """Scaled data, rounded: training would magnify the last bits, and give other weights after a time shift."""
        return np.round(values * 2**26) / 2**26

    def layers(self, weights: Real) -> list[Real]:
        """Views of the weights as each layer's (..., input, unit), with the biases as the last input."""
        layers, start = [], 0
        for inputs, units in pairwise((self.features, *self.units, 1)):
            stop = start + (inputs + 1) * units
            layers.append(weights[..., start:stop].reshape(*weights.shape[:-1], inputs + 1, units))
            start = stop
        return layers

    def restricted(self, features: Index) -> tuple["Network", Index]:
        """The same function where all other features are zero, and the positions of the weights that it keeps."""
        first, *later = self.layers(np.arange(self.size, dtype=float))
        positions = np.concatenate([first[[*features, -1]], *later], axis=None)
        return Network(len(features), self.units), positions.astype(np.intp)

    def initial(self, generator: np.random.Generator) -> Real:
        """The weights from which training starts."""
        weights = generator.standard_normal(self.size)
        *hidden, last = self.layers(weights)
        for layer in hidden:
            layer[:-1] *= 1 / np.sqrt(len(layer))
            layer[-1] *= 0.5
        last *= 0.1
        return weights

    def value(self, x: Real, weights: Real, change: Real | None = None) -> Real:
        """(batch, instant), from x (batch, instant, feature) and `change` (batch, weight)."""
        *hidden, last = self.layers(weights)
        layer_changes = self.layers(change) if change is not None else []
        output_change = None  # of the latest layer, to first order
        for depth, layer in enumerate(hidden):
            inputs, x = x, _tanh_layer(x, layer)
            if layer_changes:
                sum_change = _affine(inputs, layer_changes[depth])
                if output_change is not None:
                    sum_change += output_change @ layer[:-1]
                # The slope of tanh is 1 - tanh^2. These arrays are large, so it is taken in place.
                output_change = np.square(x)
                np.subtract(1, output_change, out=output_change)
                output_change *= sum_change
        if output_change is None:
            return _affine(x, last)[..., 0]
        return (_affine(x, last + layer_changes[-1]) + output_change @ last[:-1])[..., 0]

    def jacobian(self, x: Real, weights: Real, analysis: Real) -> Real:
        """(state, channel, weight): the derivatives of `analysis` (channel, time) @ value, by back-propagation."""
        layers = self.layers(weights)
        inputs = [x]
        for layer in layers[:-1]:
            inputs.append(_tanh_layer(inputs[-1], layer))
        jacobian = np.empty((len(x), len(analysis), self.size), x.dtype)
        by_layer = self.layers(jacobian)
        by_layer[-1][..., :-1, 0] = analysis @ inputs[-1]
        by_layer[-1][..., -1, 0] = analysis.sum(axis=1)
        slope = layers[-1][:-1, 0]
        for depth in reversed(range(len(self.units))):
            slope = slope * (1 - inputs[depth + 1] ** 2)
            weighted = np.ascontiguousarray(inputs[depth].swapaxes(1, 2))[:, None] * analysis[:, None]
            product = weighted.reshape(len(x), -1, x.shape[1]) @ slope
            by_layer[depth][..., :-1, :] = product.reshape(len(x), len(analysis), -1, slope.shape[-1])
            by_layer[depth][..., -1, :] = analysis @ slope
            if depth:
                slope = slope @ layers[depth][:-1].T
        return jacobian


def _affine(x: Real, layer: Real) -> Real:
    sums = x @ layer[..., :-1, :]
    sums += layer[..., -1:, :]
    return sums


def _tanh_layer(x: Real, layer: Real) -> Real:
    """The layer's outputs, with tanh(y) as 1 - 2/(exp(2 y) + 1), which takes little more than half the time."""
    outputs = _affine(x, 2 * layer)
    with np.errstate(over="ignore", under="ignore"):
        np.exp(outputs, out=outputs)
        outputs += 1
        np.divide(-2, outputs, out=outputs)
    outputs += 1
    return outputs


@stored_as("time-domain polynomial")
@dataclass(frozen=True)
class Monomials:
    """A polynomial, with all products of up to `order` features of one group. Its methods are those of `Network`.

    Each fundamental has a group. Features of different groups are never present together, so they need no products.
    """

    groups: tuple[tuple[int, ...], ...]
    order: int

    @cached_property
    def terms(self) -> list[tuple[int, ...]]:
        """The features that each term multiplies, the lowest degree first."""
        return [term for degree in range(self.order + 1) for term in _products(self.groups, degree)]

    @cached_property
    def size(self) -> int:
        """The number of weights. Where they are far too many to list, it is a lower bound."""
        least = comb(max(map(len, self.groups)) + self.order, self.order)
        return least if least > 10_000 else len(self.terms)

    @property
    def width(self) -> int:
        return self.size

    def describe(self) -> str:
        return f"a polynomial of order {self.order}"

    def samples_per_period(self, harmonics: int) -> int:
        """This many alias nothing onto the model's harmonics."""
        return (self.order + 1) * harmonics + 1

    def training_values(self, values: Real) -> Real:
        """The scaled data as they are: a polynomial's fit has one minimum, so their last bits do not matter."""
        return values

    def restricted(self, features: Index) -> tuple["Monomials", Index]:
        renumbered = {feature: number for number, feature in enumerate(features.tolist())}
        groups = tuple(
            tuple(renumbered[feature] for feature in group if feature in renumbered) for group in self.groups
        )
        return Monomials(groups, self.order), np.flatnonzero([renumbered.keys() >= set(term) for term in self.terms])

    def initial(self, generator: np.random.Generator) -> Real:
        return np.zeros(self.size)

    @cached_property
    def _recurrence(self) -> list[Index]:
        """For each degree, three rows: its terms, and the lower term and the feature whose product each is."""
        position = {term: number for number, term in enumerate(self.terms)}
        return [
            np.array([(position[term], position[term[:-1]], term[-1]) for term in self.terms if len(term) == degree]).T
            for degree in range(1, self.order + 1)
        ]

    def _columns(self, x: Real) -> Real:
        """(batch, term, instant): each term's value."""
        x = np.ascontiguousarray(x.swapaxes(1, 2))
        columns = np.empty((len(x), self.size, x.shape[-1]), x.dtype)
        columns[:, 0] = 1
        for terms, lower_terms, features in self._recurrence:
            np.multiply(columns[:, lower_terms], x[:, features], out=columns[:, terms[0] : terms[-1] + 1])
        return columns

    def value(self, x: Real, weights: Real, change: Real | None = None) -> Real:
        if change is not None:
            weights = weights + change
        return (weights[..., None, :] @ self._columns(x))[..., 0, :]

    def jacobian(self, x: Real, weights: Real, analysis: Real) -> Real:
        return analysis @ self._columns(x).swapaxes(1, 2)


def _products(groups: Sequence[Sequence[int]], degree: int) -> list[tuple[int, ...]]:
    return sorted({term for group in groups for term in combinations_with_replacement(group, degree)})


Form = Network | Monomials
