"""One-port calibration from three or more known reflections."""

from collections.abc import Sequence

import numpy as np

from ...engine import Array, Complex, InputError, Quantity, Real, apply, warn
from ...rf import grids
from ...rf.matrices import stacked
from ...rf.sparameters import SParameters
from .. import standards as common
from ..correction import Calibration
from ..error_boxes import TERMS
from ..small_fits import fit_moebius, readings_first, spread_of_three
from ..standards import Standard

LEAST_SPREAD = 0.1
_MOST_MISFIT = 0.1


def solve(measured: Sequence[Complex], known: Sequence[Complex]) -> Complex:
    """Directivity, match and tracking, from measured = directivity + tracking G/(1 - match G)."""
    directivity, slope, match = fit_moebius(readings_first(known, measured), readings_first(measured, known))
    return stacked(directivity, match, slope + directivity * match)


def check_distinct(grid: Real, values: Array, what: str) -> None:
    """`values` is (standard, frequency), on the scale of reflections."""
    spread = spread_of_three(values)
    if not (spread > 1e-6).any():
        raise InputError(f"{what} coincide: fewer than three of them differ at any frequency")
    close = spread < LEAST_SPREAD
    if close.any():
        warn(f"ill-conditioned at {grids.bands(grid, close)}: {what} nearly coincide, to within {LEAST_SPREAD:g}")


def port_terms(
    standards: Sequence[Standard], port: int, first: SParameters, both: bool
) -> tuple[Quantity, list[SParameters]]:
    """One port's three terms at the frequencies of `first`, and the standards' definitions."""
    if len(standards) < 3:
        raise InputError(f"found {len(standards)} reflection standard(s); three error terms need at least three")
    grid = first.freq_hz
    raw = [common.scalar(common.on_grid(common.reflection(one.measured, port, both), first)) for one in standards]
    definitions = [common.defined(one, grid, 1, port) for one in standards]
    known = [common.scalar(one.s) for one in definitions]
    ideal, seen = (np.array([one.nominal.values for one in values]) for values in (known, raw))
    check_distinct(grid, ideal, "the standards' definitions")
    if not (spread_of_three(seen) > 1e-6 * np.abs(seen).max(axis=0)).any():
        raise InputError(f"the standards' measurements at port {port} coincide; is one file given for two of them?")
    names = list(TERMS[3 * port - 3 : 3 * port])
    terms = apply(solve, raw, known, returns=["term"], coords={"term": names})
    directivity, match, tracking = terms.nominal.values.T
    with np.errstate(all="ignore"):
        misfit = np.abs((seen - directivity) / (tracking + match * (seen - directivity)) - ideal).max(axis=0)
    if (misfit > _MOST_MISFIT).any():
        warn(
            f"at {grids.bands(grid, misfit > _MOST_MISFIT)} a standard at port {port} corrects to more than "
            f"{_MOST_MISFIT:g} from its definition: check which measurement belongs to which. The uncertainty does "
            "not cover this"
        )
    if (np.abs(match) > 1).mean() > 0.5:
        warn(f"port {port} has a source match above 1, which no real port has: are two standards swapped?")
    return terms, definitions


def one_port(standards: Sequence[Standard], *, port: int = 1, impedance: float | None = None) -> Calibration:
    """Calibrate one port from three or more reflection standards, in any order; more than three give least squares.

    impedance: the ohms that definitions given as plain reflections refer to (50).
    """
    if port not in (1, 2):
        raise InputError(f"port is {port}; expected 1 or 2")
    if not standards:
        raise InputError("there are no standards; three error terms need at least three")
    first = common.reflection(standards[0].measured, port)
    terms, definitions = port_terms(standards, port, first, both=False)
    identity = common.identity_of(part for one in standards for part in one.parts)
    reference = common.reference_of(definitions, impedance)
    return Calibration("one-port", terms, identity, reference, ports=(port,), read_ohms=first.reference.ohms)
