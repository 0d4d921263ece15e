"""How often the 95% interval of a small reflection holds the truth: as a size, in decibels and as a VSWR.

Each series has a control, which treats the decibels as any other result and must fail. The exit status is 1 if a rate
is under 93%, if an interval is out of range or does not map onto the others, or if a control passes.
"""

import argparse
import sys
import time

import numpy as np

import muf

U = 0.001  # of each part of the estimate
SIZES = (0.0, 0.2, 0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 10, 20, 50)  # in units of U
METHODS = ("linear", "monte-carlo")
# The number of repeats, or None where the noise is declared; and the imaginary part's noise over the real part's.
SERIES = {"declared": (None, 1.0), "declared, 5 to 1": (None, 0.2), "three repeats": (3, 1.0), "two repeats": (2, 1.0)}


def measured(rng: np.random.Generator, truth: np.ndarray, repeats: int | None, ratio: float) -> muf.Quantity:
    """An estimate of each true reflection, from an experiment of its own."""
    noise = U * np.sqrt(repeats or 1) * (rng.normal(size=(repeats or 1, len(truth), 2)) @ [1, 1j * ratio])
    if repeats:
        return muf.from_repeats("repeats", truth + noise)
    covariance = np.broadcast_to(np.diag([U, ratio * U]) ** 2, (len(truth), 2, 2))
    return muf.from_covariance("noise", truth + noise[0], covariance)


def ends(value: muf.Quantity, method: str) -> np.ndarray:
    return np.array([end.values for end in value.interval(0.95, method)])


def rate(interval: np.ndarray, truth: float) -> float:
    return 100 * float(np.mean((interval[0] <= truth) & (truth <= interval[1])))


def judge(reflection: muf.Quantity, size: float, method: str) -> tuple[float, bool, float, bool]:
    """The lowest rate of the three forms, and whether their intervals agree; then the same of the control."""
    magnitude = abs(reflection)
    of_size = ends(magnitude, method)
    of_level = 10 ** (ends(20 * np.log10(magnitude), method) / 20)
    of_vswr = 1 - 2 / (ends((1 + magnitude) / (1 - magnitude), method) + 1)
    control = 10 ** (ends(10 * np.log10(reflection.real**2 + reflection.imag**2), method).clip(max=1000) / 20)
    # To first order, an interval stays symmetric where that moves its ends by under 5% of its half-width.
    allowed = (0.03 if method == "linear" else 1e-4) * np.ptp(of_size, axis=0)

    def agrees(interval: np.ndarray) -> bool:
        return bool(((np.abs(interval - of_size) <= allowed) & (interval >= 0) & (interval < 1)).all())

    lowest = min(rate(interval, size) for interval in (of_size, of_level, of_vswr))
    return lowest, agrees(of_level) and agrees(of_vswr), rate(control, size), agrees(control)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=10_000, help="at each size")
    parser.add_argument("--samples", type=int, default=399)
    parser.add_argument("--seed", type=int, default=0)
    options, failed = parser.parse_args(), False
    rng = np.random.default_rng(options.seed)
    print(f"{'size in u':<42}", *(f"{size:5g}" for size in SIZES), " intervals")
    for name, (repeats, ratio) in SERIES.items():
        outcomes: dict[str, list[tuple[float, bool, float, bool]]] = {method: [] for method in METHODS}
        for size in SIZES:
            truth = size * U * np.exp(2j * np.pi * rng.random(options.experiments))
            with muf.settings(samples=options.samples, seed=int(rng.integers(2**31)), scheduler="sync"):
                reflection = measured(rng, truth, repeats, ratio)
                _ = reflection.samples  # drawn once, for all that follows
                for method in METHODS:
                    outcomes[method].append(judge(reflection, size * U, method))
        for method, rows in outcomes.items():
            columns = np.array(rows).T
            for is_control, (rates, agreed) in enumerate((columns[:2], columns[2:])):
                passed = rates.min() >= 93 and agreed.all()
                label = f"{name}, {method}" + (", control" if is_control else "")
                remark = " UNEXPECTED" if passed == bool(is_control) else ""
                print(
                    f"{label:<42}",
                    *(f"{share:5.1f}" for share in rates),
                    " agree" if agreed.all() else " differ",
                    remark,
                )
                failed |= bool(remark)
    print(f"{time.process_time():.0f} s of CPU")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
