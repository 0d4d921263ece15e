"""Coverage regions of complex values."""

from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Complex, Real

LEAST_DOF = 2.0  # the region grows without bound as the degrees of freedom fall to 1
_VISIBLE, _COMFORTABLE, _CROWDED = 0.015, 0.05, 0.25  # semi-major axes, over the chart's radius


def coverage_factor(coverage: float, dof: Real) -> Real:
    """The radius of a two-dimensional region in standard deviations; NaN below `LEAST_DOF`.

    Hotelling's k^2 = 2 dof / (dof - 1) F(2, dof - 1), in which the quantile of F has a closed form.
    """
    chi_square = -2 * np.log1p(-coverage)
    held = np.clip(dof, LEAST_DOF, 1e12)
    return np.where(dof > LEAST_DOF - 1e-6, np.sqrt(held * np.expm1(chi_square / (held - 1))), np.nan)


@dataclass(frozen=True, eq=False)
class Ellipses:
    """Semi-axes, and the major one's angle in radians. The axes are NaN where there is no region."""

    centre: Complex
    major: Real
    minor: Real
    angle: Real

    @staticmethod
    def of(centre: Complex, covariance: Real, dof: Real, coverage: float) -> "Ellipses":
        """`covariance` is (point, 2, 2), of the real and the imaginary part."""
        known = np.isfinite(covariance).all(axis=(1, 2)) & np.isfinite(centre)
        variances, directions = np.linalg.eigh(np.where(known[:, None, None], covariance, 0))
        minor, major = np.sqrt(variances.clip(0)).T * np.where(known, coverage_factor(coverage, dof), np.nan)
        return Ellipses(centre, major, minor, np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))

    def outlines(self, magnified: float = 1.0) -> Complex:
        """(point, vertex)"""
        turn = np.linspace(0, 2 * np.pi, 41)
        upright = self.major[:, None] * np.cos(turn) + 1j * self.minor[:, None] * np.sin(turn)
        return self.centre[:, None] + magnified * upright * np.exp(1j * self.angle[:, None])


def magnification(major: Real, radius: float) -> float:
    """1, or the round factor that makes a typical ellipse visible on a chart of this radius."""
    sizes = major[major > 0] / radius
    if not len(sizes) or np.median(sizes) >= _VISIBLE:
        return 1.0
    wanted = max(min(_COMFORTABLE / np.median(sizes), _CROWDED / np.quantile(sizes, 0.9)), 1.0)
    decade = 10.0 ** np.floor(np.log10(wanted))
    return float(max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= wanted))
