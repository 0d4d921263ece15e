"""The engine alone: a one-port correction at 1,001 frequencies, against rmellipse, GTC, uncertainties and NumPy.

The three error terms depend on 200 mechanisms, each with its own pattern over frequency. Only the correction and its
standard uncertainty are timed, from inputs that each library has already built. The peers are the extra `benchmark`.
"""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import GTC
import numpy as np
import uncertainties
import xarray as xr
from rmellipse.propagators import RMEProp
from rmellipse.uobjects import RMEMeas

import muf

POINTS, MECHANISMS, SAMPLES = 1001, 200, 1000
FEW = 20  # the scalar libraries are timed on this many frequencies, and scaled
GENERATOR = np.random.default_rng(0)
RAW = 0.5 * np.exp(2j * np.pi * GENERATOR.random(POINTS))
NOMINAL = np.array([0.05, 0.1, 0.9])[:, None] * np.exp(2j * np.pi * GENERATOR.random((3, POINTS)))
VECTORS = 1e-4 * GENERATOR.normal(size=(3, MECHANISMS, POINTS, 2)) @ [1, 1j]
DRAWN = NOMINAL[:, None] + GENERATOR.normal(size=(SAMPLES, MECHANISMS)) @ VECTORS


def correct(raw: Any, directivity: Any, match: Any, tracking: Any) -> Any:
    offset = raw - directivity
    return offset / (tracking + match * offset)


def timed(work: Callable[[], Any], repeats: int = 7) -> tuple[float, np.ndarray]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        u = work()
        times.append(time.perf_counter() - start)
    return median(times), np.asarray(u, float)


def with_muf(samples: int) -> Callable[[], Any]:
    with muf.settings(samples=samples):
        errors = muf.normal("errors", np.zeros(MECHANISMS), 1.0, dims="mechanism")
    spread = muf.propagate(lambda x, nominal, vectors: nominal + x @ vectors, mixes=["mechanism"], returns=["freq_hz"])
    terms = [spread(errors, nominal, vectors) for nominal, vectors in zip(NOMINAL, VECTORS, strict=True)]
    if samples:  # stored values with no vectors, so that the samples are timed alone, as the peers' are
        terms = [muf.Quantity(term.nominal, {}, term._node, term._ensemble) for term in terms if term.samples.size]
    lifted = muf.propagate(correct, mixes=())
    return lambda: lifted(RAW, *terms).real.u("monte-carlo" if samples else "linear")


def with_rmellipse(samples: int) -> Callable[[], Any]:
    names = ["nominal"] + [f"m{number}" for number in range(0 if samples else MECHANISMS)]
    terms = []
    for nominal, vectors, drawn in zip(NOMINAL, VECTORS, DRAWN, strict=True):
        rows = np.vstack([nominal, nominal + vectors])[: len(names)]
        cov = xr.DataArray(rows, {"umech_id": names, "frequency": np.arange(POINTS)})
        mc = xr.DataArray(
            np.vstack([nominal, drawn]), {"sample_id": np.arange(SAMPLES + 1), "frequency": np.arange(POINTS)}
        )
        terms.append(RMEMeas("term", cov, mc if samples else None))
    lifted = RMEProp(samples, sensitivity=not samples).propagate(lambda *terms: correct(RAW, *terms).real)
    return lambda: getattr(lifted(*terms).stdunc(), "mc" if samples else "cov")


def with_gtc() -> Callable[[], Any]:
    errors = [GTC.ureal(0, 1) for _ in range(MECHANISMS)]
    points = [
        [
            complex(NOMINAL[term, at]) + sum(e * complex(v) for e, v in zip(errors, VECTORS[term, :, at], strict=True))
            for term in range(3)
        ]
        for at in range(FEW)
    ]
    return lambda: [correct(complex(raw), *terms).real.u for raw, terms in zip(RAW, points, strict=False)]


def with_uncertainties() -> Callable[[], Any]:
    """It has no complex numbers, so the correction is written out in real ones."""
    errors = np.array([uncertainties.ufloat(0, 1) for _ in range(MECHANISMS)])
    parts = [part(NOMINAL[:, :FEW]) + errors @ part(VECTORS[..., :FEW]) for part in (np.real, np.imag)]
    assert all(term.std_dev for term in np.ravel(parts))  # it collects its derivatives on first use

    def work() -> list[float]:
        (d_re, m_re, t_re), (d_im, m_im, t_im) = parts
        x, y = RAW[:FEW].real - d_re, RAW[:FEW].imag - d_im
        p, q = t_re + m_re * x - m_im * y, t_im + m_re * y + m_im * x
        return [real_part.std_dev for real_part in (x * p + y * q) / (p * p + q * q)]

    return work


def main() -> None:
    linear = {"rmellipse": with_rmellipse(0), "GTC": with_gtc(), "uncertainties": with_uncertainties()}
    sampled = {"rmellipse": with_rmellipse(SAMPLES), "NumPy": lambda: correct(RAW, *DRAWN).real.std(axis=0, ddof=1)}
    for title, samples, peers in ((f"{MECHANISMS} mechanisms", 0, linear), (f"{SAMPLES} samples", SAMPLES, sampled)):
        ours, u = timed(with_muf(samples))
        print(f"{title}: muf {ours * 1e3:.0f} ms")
        for name, work in peers.items():
            theirs, other = timed(work)
            np.testing.assert_allclose(other, u[: len(other)], rtol=0.25 if samples else 1e-3)
            theirs *= POINTS / len(other)
            print(f"  {name}: {theirs * 1e3:.0f} ms, {theirs / ours:.2f} times muf's")


if __name__ == "__main__":
    main()
