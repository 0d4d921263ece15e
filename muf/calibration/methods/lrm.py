"""LRM: a known line or thru, an unknown reflect that is the same on both ports, and a known match.

Port 1's box A maps a reflection (G, 1) to its reading (m, 1). Through the thru, measured as M = A T B, a reading at
port 2 is one of A too: M (1, m) is proportional to A T (1, G). So the match gives A up to one factor, and the
reflect's being equal on both ports gives a quadratic for that.
"""

from collections.abc import Sequence

import numpy as np

from ...engine import Array, Complex, InputError, apply, nearest_root, warn
from ...rf import grids
from ...rf.matrices import Matrix, cascade_matrix
from ...rf.sparameters import PORTS
from .. import standards as common
from ..correction import Calibration, without_switch_terms
from ..error_boxes import TERMS, terms_of
from ..signs import follow_sign
from ..standards import Measured, Standard, SwitchTerms
from .solt import checked_thru


def _both_ports(thru: Matrix, at_port_1: Array, at_port_2: Array) -> Matrix:
    """Two columns: a reflection at port 1, and one at port 2 as it looks through the thru."""
    return Matrix(at_port_1, thru.m11 + thru.m12 * at_port_2, np.ones(()), thru.m21 + thru.m22 * at_port_2)


class _Quadratic:
    def __init__(self, raw: Complex, thru: Complex, match: Sequence[Complex], reflect: Sequence[Complex]) -> None:
        self.raw, self.thru = cascade_matrix(Matrix.from_array(raw)), cascade_matrix(Matrix.from_array(thru))
        self.known, self.read = _both_ports(self.thru, match[2], match[2]), _both_ports(self.raw, *match[:2])
        x1, y1, x2, y2 = self.read.adjugate() @ _both_ports(self.raw, *reflect)
        p, r = self.known, self.thru.adjugate() @ self.known
        self.reflection = Matrix(p.m11 * x1, p.m12 * x2, p.m21 * x1, p.m22 * x2)  # as a Moebius map of the factor
        near, far = self.reflection, Matrix(r.m21 * y1, r.m22 * y2, r.m11 * y1, r.m12 * y2)
        self.square = near.m11 * far.m21 - far.m11 * near.m21
        self.half = (near.m11 * far.m22 + near.m12 * far.m21 - far.m11 * near.m22 - far.m12 * near.m21) / 2
        self.constant = near.m12 * far.m22 - far.m12 * near.m22
        self.discriminant = self.half**2 - self.square * self.constant

    def factor(self, root: Array) -> Array:
        """In whichever form does not cancel, so that the leading coefficient may vanish."""
        difference, total = root - self.half, root + self.half
        direct = np.abs(difference) >= np.abs(total)
        return np.where(direct, difference, -self.constant) / np.where(direct, self.square, total)

    def reflect(self, root: Array) -> Array:
        factor, (a, b, c, d) = self.factor(root), self.reflection
        return (a * factor + b) / (c * factor + d)


def _on_sphere(reflection: Array) -> Array:
    """Its place on the Riemann sphere, seen from above: itself if total, and zero if zero or infinite."""
    return np.nan_to_num(2 * reflection / (1 + np.abs(reflection) ** 2), posinf=0, neginf=0)


def solve(
    raw: Complex, thru: Complex, match: Sequence[Complex], reflect: Sequence[Complex], nominal: Complex
) -> Complex:
    """`match` is its two readings and its definition; `reflect` its two readings."""
    quadratic = _Quadratic(raw, thru, match, reflect)
    factor, known = quadratic.factor(nearest_root(quadratic.discriminant, nominal)), quadratic.known
    # (b, a) at the device from (b, a) as read at port 1; then (a, b) from (a, b) at port 2.
    inverse = Matrix(known.m11 * factor, known.m12, known.m21 * factor, known.m22) @ quadratic.read.adjugate()
    second = (quadratic.thru.adjugate() @ inverse @ quadratic.raw).scaled(1 / quadratic.thru.det())
    return terms_of(Matrix(*reversed(inverse)), second)[0]


def lrm(
    thru: Standard,
    reflect: Measured,
    match: Standard,
    *,
    estimate: complex = -1,
    switch_terms: SwitchTerms | None = None,
    impedance: float | None = None,
) -> Calibration:
    """Calibrate from a known thru or line, an unknown reflect, and a known match; the last two on both ports.

    estimate: of the reflect, within 90 degrees at the lowest frequency.
    switch_terms: as for `multiline_trl`; required, unless the thru is `switch_free`.
    """
    measured = checked_thru(thru)
    grid, switch = measured.freq_hz, common.required_switch_terms(switch_terms, measured, "LRM")
    if not abs(estimate) > 0:
        raise InputError("the reflect's estimate is zero; expected about -1 or +1")
    if isinstance(match.definition, tuple):
        raise InputError(f"the match {match.source} has a definition for each port; LRM needs one match on both")
    line, load = common.defined(thru, grid, 2), common.defined(match, grid, 1)
    matches, reflects = (
        [common.scalar(common.on_grid(common.reflection(one, port, both=True), measured)) for port in (1, 2)]
        for one in (match.measured, reflect)
    )
    raw, matches = without_switch_terms(measured, switch), [*matches, common.scalar(load.s)]
    with np.errstate(all="ignore"):
        values = [[one.nominal.values for one in group] for group in (matches, reflects)]
        quadratic = _Quadratic(raw.nominal.values, line.s.nominal.values, *values)
        root = np.sqrt(quadratic.discriminant)
        # The other root is -G for a perfect match, but anywhere for a poor one behind a lossy line.
        apart = (_on_sphere(quadratic.reflect(root)) - _on_sphere(quadratic.reflect(-root))) / 2
        root = root * follow_sign(grid, apart / estimate, np.abs(apart) > 0.2)
        found = quadratic.reflect(root)
    weak = ~(np.abs(found - values[0][2]) > 0.2)
    if weak.all():
        raise InputError(f"the reflect and the match {match.source} coincide; is one file given for both?")
    if weak.any():
        warn(f"ill-conditioned at {grids.bands(grid, weak)}: the reflect is within 0.2 of the match")
    if (close := ~weak & (np.abs(apart) < 0.2)).any():
        warn(f"at {grids.bands(grid, close)} two solutions nearly coincide: the thru is too lossy for so poor a match")
    if np.abs(np.angle(found[~weak][:3] / estimate, deg=True)).min() > 60:
        warn("the reflect is over 60 degrees from its estimate, so the sign of S11 and S22 is in doubt")
    terms = apply(
        solve, raw, line.s, matches, reflects, root, mixes=PORTS, returns=["term"], coords={"term": list(TERMS)}
    )
    return Calibration(
        "lrm",
        terms,
        common.identity_of([measured, *match.parts, *Standard(reflect).parts]),
        common.reference_of([line, load], impedance),
        switch_terms=switch,
        switch_free=measured.switch_free,
        read_ohms=measured.reference.ohms,
    )
