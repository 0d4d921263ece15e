"""The imperfections of TRL's lines.

TRL takes its lines as matched and alike, and never reads a definition. So each line's known or uncertain departure
from that ideal is taken out of its measurement, through the error box, before the solver sees it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....engine import Array, Complex, InputError, Quantity, Real, apply
from ....rf.matrices import Matrix, cascade_matrix, unstacked
from ....rf.sparameters import PORTS
from ...kit import KitStandard, along_frequency, line_section


@dataclass(frozen=True, eq=False)
class Departure:
    """A line's real S-parameters in the lines' common impedance, for `length` metres that start `lead` before the
    thru's centre."""

    actual: Quantity
    length: float
    lead: float


def idealised(raw: Complex, actual: Complex, length: float, lead: float, gamma: Complex, terms: Complex) -> Complex:
    """What `raw` would have read with an ideal line in the place of `actual`."""
    directivity, match, tracking = unstacked(terms)[:3]
    back, ideal = np.exp(gamma * lead), np.exp(-gamma * length)
    box = Matrix((tracking - match * directivity) * back, directivity / back, -match * back, 1 / back)
    exchange = Matrix(ideal, np.zeros(()), np.zeros(()), 1 / ideal).over(cascade_matrix(Matrix.from_array(actual)))
    t = (box @ exchange).over(box) @ cascade_matrix(Matrix.from_array(raw))
    return Matrix(t.m12, t.det(), np.ones(()), -t.m21).scaled(1 / t.m22).array()


def _mean(values: Sequence[Quantity]) -> Quantity:
    return sum(values[1:], values[0]) / len(values)


def check_kinds(standards: Sequence[KitStandard]) -> None:
    for one in standards:
        if not one.model.endswith("-line"):
            raise InputError(f"{one.title} has the model '{one.model}'; a TRL line needs that of a line")
        if (one.model, one.ports.ohms) != (standards[0].model, standards[0].ports.ohms):
            raise InputError(f"{one.title} and {standards[0].title} are different kinds of line")


def modelled_gamma(standards: Sequence[KitStandard], grid: Real) -> Complex | None:
    if not standards or standards[0].model == "planar-line":
        return None
    gammas = [one.line(grid)[0] for one in standards]
    return np.mean([gamma.nominal.values for gamma in gammas if gamma is not None], axis=0)


def common_impedance(standards: Sequence[KitStandard], grid: Real, gamma: Quantity) -> Quantity:
    """The impedance that the ideal lines have: the mean of the real ones, or that of the ports' waveguide."""
    if standards[0].ports.guide is not None:
        return standards[0].ports.impedance(grid)
    return _mean([one.line(grid, gamma)[1] for one in standards])


def of_kit(standards: Sequence[KitStandard], grid: Real, gamma: Complex, thru_length: float) -> list[Departure]:
    measured = Quantity(along_frequency(grid).copy(data=gamma))
    common, models = common_impedance(standards, grid, measured), [one.line(grid, measured) for one in standards]
    gammas = [own for own, _ in models if own is not None]
    found = []
    for standard, (own, impedance) in zip(standards, models, strict=True):
        # TRL finds the lines' common gamma, so only a line's difference from the others is an error.
        actual = measured if own is None else measured + (own - _mean(gammas))
        length = standard.parameters["length"].nominal.item()
        section = apply(line_section, actual, impedance, length, common, *standard.gaps(grid), returns=PORTS)
        found.append(Departure(section, length, thru_length / 2))
    return found


def _mismatched(g: Array, gamma: Array, length: Array) -> Complex:
    return line_section(gamma, (1 + g) / (1 - g), length, np.ones(()))


def of_mismatch(g: Quantity, grid: Real, gamma: Complex, extra_length: float) -> Departure:
    """A line whose part beyond the thru's length has the reflection `g` against the common impedance."""
    section = apply(_mismatched, g, along_frequency(grid).copy(data=gamma), np.array(extra_length), returns=PORTS)
    return Departure(section, extra_length, 0.0)
