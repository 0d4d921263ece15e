"""SOLT: known reflections on both ports and a known thru give the twelve-term model, with no switch terms."""

from collections.abc import Sequence

import numpy as np

from ...engine import Array, Complex, InputError, apply
from ...rf.matrices import Matrix, stacked, unstacked
from ...rf.sparameters import PORTS, SParameters
from .. import standards as common
from ..correction import Calibration
from ..error_boxes import TERMS, TWELVE
from ..standards import Standard
from .one_port import port_terms


def _one_direction(near: Complex, far: Complex, raw: Matrix, thru: Matrix, isolation: Array) -> tuple[Array, Array]:
    """The switch term and the transmission term, with the port of the terms `near` driven."""
    directivity, match, tracking = unstacked(near)
    offset = raw.m11 - directivity
    excess = offset / (tracking + match * offset) - thru.m11
    load = excess / (thru.m12 * thru.m21 + thru.m22 * excess)
    tracked = (raw.m21 - isolation) * (1 - match * thru.m11 - load * thru.m22 + match * load * thru.det()) / thru.m21
    # The load match is the far box, ended in the switch term.
    directivity, match, tracking = unstacked(far)
    switch = (load - match) / (tracking + directivity * (load - match))
    return switch, tracked * (1 - directivity * switch)


def solve(one: Complex, two: Complex, raw: Complex, thru: Complex, apart: Array) -> tuple[Complex, Complex]:
    """The seven terms of the boxes, and the five of `error_boxes.TWELVE`."""
    leak = Matrix.from_array(apart)
    switch_forward, forward = _one_direction(one, two, Matrix.from_array(raw), Matrix.from_array(thru), leak.m21)
    flipped = (Matrix(*reversed(Matrix.from_array(s))) for s in (raw, thru))
    switch_reverse, reverse = _one_direction(two, one, next(flipped), next(flipped), leak.m12)
    imbalance = one[..., 2] * two[..., 2] / (forward * reverse)
    terms = stacked(*unstacked(one), *unstacked(two), forward)
    return terms, stacked(leak.m21, leak.m12, switch_forward, switch_reverse, imbalance)


def checked_thru(thru: Standard) -> SParameters:
    if not isinstance(thru.measured, SParameters):
        raise InputError(f"{thru.source}: the thru needs one two-port measurement, a Touchstone or .w2p file")
    thru.measured.require_ports(2, "a thru")
    s = np.abs(thru.measured.s.nominal.values)
    if not (np.minimum(s[:, 1, 0], s[:, 0, 1]) > 0).any():
        raise InputError(f"{thru.source} transmits nothing in one direction, so it is no thru")
    return thru.measured


def solt(
    reflections: Sequence[Standard],
    thru: Standard,
    *,
    isolation: SParameters | None = None,
    impedance: float | None = None,
) -> Calibration:
    """Calibrate from three or more reflection standards on both ports, in any order, and a known thru.

    isolation: a raw measurement with loads on both ports, whose transmission is leakage.
    impedance: the ohms that definitions given as plain reflections refer to (50).
    """
    measured = checked_thru(thru)
    (one, definitions), (two, others) = (port_terms(reflections, port, measured, both=True) for port in (1, 2))
    known = common.defined(thru, measured.freq_hz, 2)
    if isolation is not None:
        isolation.require_ports(2, "an isolation measurement")
    apart = np.zeros((2, 2)) if isolation is None else common.on_grid(isolation, measured)
    terms, twelve = apply(
        solve, one.drop_vars("term"), two.drop_vars("term"), measured.s, known.s, apart,
        mixes=[*PORTS, "term"], returns=[("term",), ("extra",)], coords={"term": list(TERMS), "extra": list(TWELVE)},
    )  # fmt: skip
    return Calibration(
        "solt",
        terms,
        common.identity_of(part for standard in (*reflections, thru) for part in standard.parts),
        common.reference_of([*definitions, *others, known], impedance),
        switch_free=measured.switch_free,
        read_ohms=measured.reference.ohms,
        twelve=twelve.rename(extra="term"),
    )
