"""Time against frequencies and states at ten times the usual size, and the time to start."""

import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from common import seconds

import muf
from muf.bench.amplifier import Amplifier
from muf.bench.nvna import Nvna, offset_short

SAMPLES = 200


def sweep(points: int) -> None:
    """TRL and a device, with noise on every reading."""
    grid, nvna = np.linspace(5e9, 40e9, points), Nvna()

    def raw(name: str, s: np.ndarray) -> muf.SParameters:
        return muf.SParameters.from_arrays(grid, muf.normal(name, nvna.read_network(grid, s), 1e-4))

    def line(length: float) -> np.ndarray:
        return np.exp(-2j * np.pi * grid / 3e8 * length)[:, None, None] * (1 - np.eye(2))

    switch = muf.SParameters.from_arrays(grid, nvna.switch_terms(grid)[:, :, None] * (1 - np.eye(2)))
    with muf.settings(samples=SAMPLES):
        lines = [muf.Line(raw(f"{length}", line(length)), length) for length in (0, 3e-3, 8e-3)]
        calibration = muf.multiline_trl(
            lines, [muf.Reflect(raw("short", offset_short(grid, 0)))], ereff=1, switch_terms=switch
        )
        calibration.correct(raw("device", 0.5 * line(0.02) + 0.1)).table()


def states(drives: int) -> None:
    """Noisy waves and their X-parameters, at 25 states a drive."""
    nvna, levels = Nvna(), np.linspace(-32, -2, drives)
    sent = nvna.small_tones(levels, 2, 8).reshape(-1, 2, 2)
    a, b, _ = nvna.drive(Amplifier(), np.array([1e9, 2e9]), sent)
    waves = muf.Waves.from_arrays(1e9, a, b, labels={"level": levels.repeat(25)})
    with muf.settings(samples=SAMPLES):
        waves = replace(waves, **{name: muf.normal(name, getattr(waves, name).nominal, 1e-7) for name in "ab"})
        waves.table()
        muf.fit_x_parameters(waves, group_by="level").table()


def main() -> None:
    warnings.simplefilter("ignore")
    for what, work, sizes, each in (("frequencies", sweep, (1001, 10001), 1), ("states", states, (40, 400), 25)):
        small, large = (seconds(partial(work, size)) for size in sizes)
        print(f"{sizes[0] * each} {what}: {small:.2f} s; {sizes[1] * each}: {large:.2f} s ({large / small:.1f} x)")
    commands = {"import xarray": ["-c", "import xarray"], "import muf": ["-c", "import muf"]}
    commands |= {
        "muf --help": ["-m", "muf", "--help"],
        "import muf and make an input": ["-c", "import muf; muf.normal('x', 0, 1)"],
    }
    times = {
        name: seconds(partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True), 5)
        for name, arguments in commands.items()
    }
    for name, time in times.items():
        print(f"{name}: {time:.2f} s, {time / times['import xarray']:.2f} of xarray's")


if __name__ == "__main__":
    main()
