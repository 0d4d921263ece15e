"""Unknown thru (SOLR): known reflections on both ports, and any reciprocal two-port between them."""

from collections.abc import Sequence

import numpy as np

from ...engine import Complex, apply, nearest_root
from ...rf.matrices import stacked, unstacked
from ...rf.sparameters import PORTS, SParameters
from .. import standards as common
from ..correction import Calibration, without_switch_terms
from ..error_boxes import TERMS, correct_two_port
from ..signs import transmission_root
from ..standards import Standard, SwitchTerms
from .one_port import port_terms
from .solt import checked_thru


def solve(one: Complex, two: Complex, thru: Complex, nominal: Complex) -> Complex:
    """Reciprocity gives the square of the transmission term."""
    squared = one[..., 2] * two[..., 2] * thru[..., 1, 0] / thru[..., 0, 1]
    return stacked(*unstacked(one), *unstacked(two), nearest_root(squared, nominal))


def unknown_thru(
    reflections: Sequence[Standard],
    thru: SParameters,
    *,
    switch_terms: SwitchTerms | None = None,
    delay: float | None = None,
    impedance: float | None = None,
) -> Calibration:
    """Calibrate from three or more reflection standards on both ports, in any order, and a reciprocal thru.

    switch_terms: as for `multiline_trl`; required, unless the thru is `switch_free`.
    delay: the thru's, in seconds, within an eighth of a period at the lowest frequency. With none, the sign of its
        transmission is the one whose phase extrapolates to zero at DC, which does not hold for a waveguide.
    """
    checked_thru(Standard(thru))
    switch = common.required_switch_terms(switch_terms, thru, "the unknown-thru method")
    (one, definitions), (two, others) = (port_terms(reflections, port, thru, both=True) for port in (1, 2))
    operands = one.drop_vars("term"), two.drop_vars("term"), without_switch_terms(thru, switch)
    with np.errstate(all="ignore"):
        first, second, raw = (operand.nominal.values for operand in operands)
        trial = solve(first, second, raw, np.ones((), complex))
        s21 = correct_two_port(raw, trial)[:, 1, 0]
        nominal = trial[:, 6] * transmission_root(thru.freq_hz, s21**2, delay, thru.source) / s21
    terms = apply(solve, *operands, nominal, mixes=[*PORTS, "term"], returns=["term"], coords={"term": list(TERMS)})
    return Calibration(
        "unknown-thru",
        terms,
        common.identity_of([thru, *(part for standard in reflections for part in standard.parts)]),
        common.reference_of([*definitions, *others], impedance),
        switch_terms=switch,
        switch_free=thru.switch_free,
        read_ohms=thru.reference.ohms,
    )
