"""How often 95% intervals hold the truth where a declared error could be dropped, averaged away or counted twice.

Each case has a control, which treats the same readings in the plain way that goes wrong. The exit status is 1 if a case
is outside its range, or if its control is inside. Intervals are first-order, and the truth is drawn with NumPy alone.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import muf
from muf.engine import from_term, terms_of
from muf.io.laboratory.measured import combine_repeats
from muf.rf.scatter import weighted_errors

GRID = np.arange(1, 41) * 1e9
THRU = np.broadcast_to(1.0 - np.eye(2), (len(GRID), 2, 2))
Random = np.random.Generator
# The result as muf gives it, its control, and the truth.
Outcome = tuple[muf.Quantity, muf.Quantity, np.ndarray | complex]


def draw(random: Random, u: float, *shape: int) -> np.ndarray:
    return u * (random.normal(size=shape) + 1j * random.normal(size=shape))


def network(s: object) -> muf.SParameters:
    return muf.SParameters.from_arrays(GRID, s)


def mean_of(readings: list, noise: float = 0.0, name: str = "device") -> muf.SParameters:
    return combine_repeats(readings, [noise] * len(readings), name, name)


@cache
def ideal() -> muf.Calibration:
    reflections = [muf.Standard(network(0 * THRU + gamma * np.eye(2)), gamma) for gamma in (-1, 1, 0)]
    return muf.solt(reflections, muf.Standard(network(THRU)))


def plain_sweeps(random: Random, folder: Path) -> Outcome:
    """Three sweeps of one connection. The control has their scatter alone."""
    connection = draw(random, 1e-3)
    raw = mean_of([network(connection + draw(random, 3e-4, len(GRID))) for _ in range(3)])
    return muf.Bench(muf.Joint(1e-3)).apply(raw, ideal()).s, raw.s, 0


def reconnections(random: Random, folder: Path) -> Outcome:
    """Six connections, as declared. The control adds the connector to their scatter."""
    raw = mean_of([network(draw(random, 1e-3) + draw(random, 1e-4, len(GRID))) for _ in range(6)])
    benches = (muf.Bench(muf.Joint(1e-3), repeats=kind) for kind in ("connections", "sweeps"))
    return *(bench.apply(raw, ideal()).s for bench in benches), 0


def files_with_a_common_error(random: Random, folder: Path) -> Outcome:
    """Nine files that each state the error that they share. The control is their plain mean."""
    common = draw(random, 5e-3, len(GRID))
    files = [network(muf.normal(f"file {at}", common + draw(random, 1e-4, len(GRID)), 5e-3)) for at in range(9)]
    return mean_of(files).s, sum(file.s for file in files) / 9, 0


def files_with_their_noise(random: Random, folder: Path) -> Outcome:
    """Six results that each hold their noise. The control adds its mean to their scatter."""
    files = [mean_of([network(draw(random, 1e-3, len(GRID)))], 1e-3) for _ in range(6)]
    noise = sum(file.s - file.s.nominal for file in files) / 6
    return mean_of(files).s, mean_of([network(file.s.nominal) for file in files]).s + noise, 0


def dc_noise(random: Random, folder: Path) -> Outcome:
    """Six readings of a current, with its noise declared. The control adds the noise of one reading."""
    waves, volts = np.ones((40, 1, 1)), np.ones((40, 1))
    readings = [
        muf.Waves.from_arrays([1e9] * 40, waves, waves + draw(random, 1e-6), volts, random.normal(0.1, 1e-3, (40, 1)))
        for _ in range(6)
    ]
    mean = mean_of(readings)
    control = mean.i_dc + muf.normal("noise", 0 * mean.i_dc.nominal, 1e-3)
    return muf.dc_errors(mean, i_noise=1e-3).i_dc, control, 0.1


def noise_beside_two_repeats(random: Random, folder: Path) -> Outcome:
    """Two repeats with a little less noise than is declared. The control only tops up their scatter."""
    readings = [network(draw(random, 0.95e-3, len(GRID))) for _ in range(2)]
    scatter = mean_of(readings).s
    lacking = max(1e-6 / 2 - (scatter.u() ** 2).mean().item(), 0)
    return mean_of(readings, 1e-3).s, scatter + muf.normal("noise", 0 * scatter.nominal, np.sqrt(lacking)), 0


def measured_cable(random: Random, folder: Path) -> Outcome:
    """The sum of four phases, with a cable known from three repeats. The control counts their dof four times."""
    flexed = mean_of([network(THRU * np.exp(1j * random.normal(0, 0.01))) for _ in range(3)])
    bench, calibration = muf.Bench(cable=muf.Joint(measured=flexed, ports=[1])), ideal()
    readings = (network(THRU * np.exp(1j * random.normal(0, 0.01))) for _ in range(4))
    phase = sum(np.angle(bench.apply(reading, calibration)["S21"][0]) for reading in readings)
    apart = (replace(term, mechanism=replace(term.mechanism, variance_from="")) for term in terms_of(phase).values())
    return phase, sum(from_term(0 * phase.nominal, term) for term in apart) + phase.nominal, 0


def common_error_in_time(random: Random, folder: Path) -> Outcome:
    """The impulse response of a .sdatcv file with a common error. The control states no correlation."""
    muf.save(network(muf.normal("file", np.full(len(GRID), draw(random, 5e-3)), 5e-3)), folder / "a.sdatcv")
    files = (muf.load(folder / "a.sdatcv", correlation=correlation) for correlation in (1, None))
    times = {"start": 0, "stop": 1e-12, "points": 2, "mode": "band-pass"}
    return *(muf.time_domain(file, **times)["impulse11"][0] for file in files), 0


def two_loads(random: Random, folder: Path) -> Outcome:
    """S11 - S22 after SOLT with a load on each port. The control gives both loads one `id`."""
    device = np.array([[0, 0.01], [0.01, 0]])
    standards = {"short": -np.eye(2), "open": np.eye(2), "load": np.diag(draw(random, 0.01, 2)), "thru": THRU[0]}
    for name, s in (standards | {"device": device}).items():
        muf.save(muf.SParameters.from_arrays([1e9], [s]), folder / f"{name}.s2p")
    results = []
    for identity in ("", ', id = "load"'):
        (folder / "study.toml").write_text(
            'calibration = { method = "solt", thru = "thru.s2p", standards = { short = "short.s2p", open = "open.s2p", '
            f'load = {{ measured = "load.s2p", gamma = {{ value = 0, u = 0.01{identity} }} }} }} }}\n'
            'dut.device.measured = "device.s2p"\n'
        )
        corrected = muf.run_study(folder / "study.toml", samples=0)["device"]
        results.append(corrected["S11"] - corrected["S22"])
    return *results, 0


def _kit(folder: Path, text: str) -> muf.Kit:
    (folder / "kit.toml").write_text(f'serial = "1"\nband = [1e9, 40e9]\nsource = "invented"\n{text}', "utf-8")
    return muf.read_kit(folder / "kit.toml")


def recalibrated_kit(random: Random, folder: Path) -> Outcome:
    """The difference of a load's errors under two certificates. The control names no certificate."""
    load = 'standards.load = { model = "reflection", gamma = "0 ± 0.01" }'
    old, new, unnamed = (
        _kit(folder, line + load)["load"].parameters["gamma"]
        for line in ('certificate = "old"\n', 'certificate = "new"\n', "")
    )
    return new - old, unnamed - unnamed, draw(random, 0.01) - draw(random, 0.01)


def share_of_zero(random: Random, folder: Path) -> Outcome:
    """A meter's reference of "0 ± 0.6%". The control takes 0.6% of zero."""
    terms = (_kit(folder, f'meter.reference = "{text}"').meter.terms["reference"] for text in ("0 ± 0.6%", "0"))
    return *terms, random.normal(0, 0.006)


def comb_drift(random: Random, folder: Path) -> Outcome:
    """A phase calibration with a comb that has drifted. The control leaves the drift out."""
    phases = muf.normal("comb", np.zeros(len(GRID)), 0.2, coords={"freq_hz": GRID})
    sent = np.exp(1j * np.deg2rad(random.normal(0, 0.2, len(GRID)) + random.normal(0, 0.4, len(GRID))))[None, :, None]
    measured, comb = muf.Waves.from_arrays(GRID[:1], 0 * sent, sent), muf.Comb(phases, muf.Quantity(0j), drift_deg=0.4)
    phase = muf.calibrate_phase(ideal(), measured, comb)["wave_phase_deg"]
    return phase, weighted_errors(phase, {"comb": 1}) + phase.nominal, 0


# Each case, its number of experiments, and the highest rate that passes. Where a declared error is a floor under a
# scatter of few degrees of freedom, intervals are wider than they need be.
CASES: list[tuple[Callable[[Random, Path], Outcome], int, float]] = [
    (plain_sweeps, 30, 98),
    (reconnections, 30, 98),
    (files_with_a_common_error, 5, 97),
    (files_with_their_noise, 15, 97),
    (dc_noise, 30, 97),
    (noise_beside_two_repeats, 30, 97),
    (measured_cable, 60, 97),
    (common_error_in_time, 50, 97),
    (two_loads, 20, 97),
    (recalibrated_kit, 100, 97),
    (share_of_zero, 200, 97),
    (comb_drift, 15, 97),
]


def share_covered(result: muf.Quantity, truth: np.ndarray | complex) -> float:
    low, high = (end.values for end in (result - truth).interval(0.95))
    return float(((low <= 0) & (high >= 0)).mean())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of experiments")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=[case.__name__ for case, _, _ in CASES])
    options, failed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as folder, muf.settings(samples=0, scheduler="sync"):
        warnings.simplefilter("ignore", muf.MufWarning)
        for case, count, most in CASES:
            if options.cases and case.__name__ not in options.cases:
                continue
            random, start = np.random.default_rng(options.seed), time.process_time()
            outcomes = (case(random, Path(folder)) for _ in range(max(round(count * options.scale), 2)))
            shares = 100 * np.array(
                [[share_covered(result, truth) for result in results] for *results, truth in outcomes]
            )
            rates, errors = shares.mean(axis=0), shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
            # The case may miss its range by two standard errors, and the control must miss it.
            passed = 93 - 2 * errors[0] <= rates[0] <= most + 2 * errors[0] and not 93 <= rates[1] <= most
            failed |= not passed
            print(
                f"{case.__name__:<26} {rates[0]:5.1f} ± {errors[0]:.1f}%   control {rates[1]:5.1f} ± {errors[1]:.1f}%  "
                f"{len(shares)} experiments, {time.process_time() - start:.1f} s{'' if passed else '   OUTSIDE'}",
                flush=True,
            )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
