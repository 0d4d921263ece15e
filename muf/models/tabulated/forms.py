"""The form of a model at one drive: real columns made of the incident waves, and how its coefficients scale.

Incident waves are phase-normalised, (..., harmonic, port). The outputs are real: Re and Im of each normalised B, by
harmonic and then port, followed by the DC currents. Coefficients are (..., term, output).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ...engine import Array, Complex, Index, Quantity, Real, apply, as_pairs, from_pairs, named_group, stored_as
from ..wave_data import pick, suffixes

if TYPE_CHECKING:
    from .load_model import LoadModel

# For each input, (m, n) of its factor |A|^m exp(j n arg A).
Monomial = tuple[tuple[int, int], ...]


def as_channels(outputs: Real, waves: int) -> Complex:
    """One complex number for each wave and each current."""
    pairs = outputs[..., : 2 * waves].reshape(*outputs.shape[:-1], waves, 2)
    return np.concatenate([from_pairs(pairs), outputs[..., 2 * waves :]], axis=-1)


def as_outputs(channels: Array, waves: int) -> Real:
    """Undo `as_channels`."""
    pairs = as_pairs(channels[..., :waves] + 0j).reshape(*channels.shape[:-1], 2 * waves)
    return np.concatenate([pairs, channels[..., waves:].real], axis=-1)


class Form:
    """A family's equations. One that is linear in its coefficients needs only `columns`, `powers` and `groups`."""

    inputs: tuple[str, ...]
    linear = True

    def columns(self, a: Complex, frame: Real) -> Real:
        """(..., column). `frame` (..., 3) holds Re and Im of the centre of A21/|A11| at this drive, and its spread."""
        raise NotImplementedError

    def powers(self) -> tuple[Array, Array]:
        """For each term, the power of |A11| by which its coefficient is multiplied to make it smooth in the drive.

        The first array is for waves, where -1 marks a large wave, and the second for currents.
        """
        raise NotImplementedError

    def value(self, columns: Real, coefficients: Real, waves: int) -> Real:
        """The outputs (..., state, output), from columns (..., state, column)."""
        return columns @ coefficients

    def derivatives(self, columns: Real, coefficients: Real, waves: int, channel: int) -> Array:
        """(..., state, term): those of one wave or current by its own coefficients."""
        return columns

    def scaling(self, degrees: Index) -> tuple[Index, Index]:
        """For waves and currents, each coefficient's power of a factor on all waves, from those of the columns."""
        return 1 - degrees, -degrees

    def groups(self, model: "LoadModel") -> Iterator[Quantity]:
        """The coefficients under their conventional names."""
        raise NotImplementedError

    def diagnostics(self, a: Complex, frame: Real) -> list[tuple[Array, str]]:
        """What the form knows against these incident waves (case, harmonic, port), besides the fitted region."""
        return []


def by_output(of_waves: Index, of_currents: Index, waves: int, outputs: int) -> Index:
    """(term, output), from a number for each term of the waves and of the currents."""
    return np.where(np.arange(outputs) < 2 * waves, of_waves[:, None], of_currents[:, None])


def exponents(form: Form, waves: int, outputs: int) -> Index:
    return by_output(*form.powers(), waves, outputs)


def degree(monomial: Monomial) -> int:
    return sum(m for m, _ in monomial)


def mirrored(monomial: Monomial) -> Monomial:
    return tuple((m, -n) for m, n in monomial)


def monomials(inputs: int, order: int, cross_products: bool = True) -> tuple[Monomial, ...]:
    """All up to this total degree, the lowest first; of each conjugate pair, the one whose first phase is positive."""
    factors = [(m, n) for m in range(order + 1) for n in range(m, -m - 1, -2)]
    found: list[Monomial] = [()]
    for _ in range(inputs):
        found = [(*start, one) for start, one in product(found, factors) if degree(start) + one[0] <= order]
    kept = [one for one in found if one >= mirrored(one) and (cross_products or sum(m > 0 for m, _ in one) < 2)]
    return tuple(sorted(sorted(kept, reverse=True), key=degree))


def _mix(matrix: Complex, coefficients: Real, waves: int) -> tuple[Complex, Complex]:
    found = matrix @ as_channels(coefficients, waves)
    return found[..., :waves], found[..., waves:]


def named_terms(
    model: "LoadModel", coefficients: Quantity, matrix: Complex, patterns: Sequence[str], letters: Sequence[str] = ()
) -> Iterator[Quantity]:
    """The rows of `matrix` applied to the terms. Each is named by its pattern, whose {} takes "21" or "I2".

    `letters` are the patterns for currents where those differ; an empty one leaves that row out.
    """
    waves = suffixes(model.harmonics, model.ports)
    returns = [("muf_row", "wave"), ("muf_row", "muf_current")]
    scattered, currents = apply(_mix, matrix, coefficients, len(waves), mixes=["term", "output"], returns=returns)
    yield named_group(scattered, ["wave", "muf_row"], [pattern.format(wave) for wave in waves for pattern in patterns])
    own = list(letters) or [pattern.replace("{}", "I{}") for pattern in patterns]
    for real in (True, False) if model.supplies else ():
        rows = [row for row, pattern in enumerate(own) if pattern and real != bool(matrix[row].imag.any())]
        if rows:
            chosen = currents.isel(muf_row=rows)
            names = [own[row].format(port) for port in model.supplies for row in rows]
            yield named_group(chosen.real if real else chosen, ["muf_current", "muf_row"], names)


@stored_as("polynomial form")
@dataclass(frozen=True, eq=False)
class Polynomial(Form):
    """A polynomial in the inputs and their conjugates. Each conjugate pair of terms is two real columns.

    following: for each input, whether its measured size grows with the drive, as under load-pull.
    """

    inputs: tuple[str, ...]
    terms: tuple[Monomial, ...]
    following: tuple[bool, ...]

    @cached_property
    def by_column(self) -> list[Monomial]:
        """The complex terms, as many as there are columns."""
        return [one for term in self.terms for one in dict.fromkeys((term, mirrored(term)))]

    def columns(self, a: Complex, frame: Real) -> Real:
        return self.of_inputs([pick(a, name) for name in self.inputs], a.shape[:-2])

    def of_inputs(self, values: Sequence[Complex], shape: tuple[int, ...]) -> Real:
        factors: list[dict[tuple[int, int], Array]] = [{(1, 1): np.ascontiguousarray(value)} for value in values]

        def factor(known: dict[tuple[int, int], Array], m: int, n: int) -> Array:
            if (m, n) not in known:
                if n < 0:
                    known[m, n] = factor(known, m, -n).conj()
                elif (m, n) == (2, 0):
                    known[m, n] = known[1, 1].real ** 2 + known[1, 1].imag ** 2
                elif m == n:
                    known[m, n] = factor(known, m - 1, n - 1) * known[1, 1]
                else:
                    known[m, n] = factor(known, m - 2, n) * factor(known, 2, 0)
            return known[m, n]

        found, place = np.empty((len(self.by_column), *shape)), 0
        for term in self.terms:
            parts = [factor(known, m, n) for known, (m, n) in zip(factors, term, strict=True) if m] or [np.ones(())]
            value = parts[0]
            for part in parts[1:]:
                value = value * part
            for column in (value.real,) if term == mirrored(term) else (value.real, value.imag):
                found[place], place = column, place + 1
        return np.moveaxis(found, 0, -1)

    def powers(self) -> tuple[Array, Array]:
        orders = np.array([[m for m, _ in term] for term in self.by_column], int)
        currents = orders @ np.array(self.following, int)
        return np.where(orders.any(axis=1), np.maximum(currents - 1, 0), -1), currents

    @cached_property
    def to_complex(self) -> Complex:
        """The matrix that takes the columns' coefficients to those of `by_column`."""
        matrix = np.eye(len(self.by_column), dtype=complex)
        for term in self.terms:
            if term != mirrored(term):
                at = self.by_column.index(term)
                matrix[at : at + 2, at : at + 2] = [[0.5, -0.5j], [0.5, 0.5j]]
        return matrix

    def label(self, term: Monomial) -> str:
        """Such as "m3n-1", or "m1n1_m2n0" for two inputs."""
        return "_".join(f"m{m}n{n}" for m, n in term)

    def groups(self, model: "LoadModel") -> Iterator[Quantity]:
        patterns = [f"K{{}}_{self.label(term)}" for term in self.by_column]
        letters = [f"KI{{}}_{self.label(term)}" * (term in self.terms) for term in self.by_column]
        yield from named_terms(model, model.coefficients, self.to_complex, patterns, letters)


@stored_as("quadratic form")
@dataclass(frozen=True, eq=False)
class Quadratic(Polynomial):
    """A polynomial of degree 2 or less with no cross products, under the names of X-parameters."""

    def groups(self, model: "LoadModel") -> Iterator[Quantity]:
        names = {(1, 1): "XS", (1, -1): "XT", (2, 2): "XU", (2, -2): "XV", (2, 0): "XW"}
        patterns, letters = ["XF{}"], ["XI{}"]
        for term in self.by_column[1:]:
            wave, factor = next((name[1:], one) for name, one in zip(self.inputs, term, strict=True) if one[0])
            patterns.append(f"{names[factor]}{{}}_{wave}")
            letters.append(f"{names[factor]}I{{}}_{wave}" * (term in self.terms))
        yield from named_terms(model, model.coefficients, self.to_complex, patterns, letters)


def in_frame(a: Complex, frame: Real) -> Complex:
    """A21/|A11|, from the centre of the measured loads and in units of their spread."""
    drive = a[..., 0, 0].real
    ratio = a[..., 0, 1] / np.where(drive > 0, drive, np.inf)
    return (ratio - (frame[..., 0] + 1j * frame[..., 1])) / frame[..., 2]
