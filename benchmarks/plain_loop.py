"""The main example, against the same steps in a plain loop: scikit-rf, `numpy.linalg.lstsq` and `scipy.optimize.root`.

The loop is charged for 300 mechanisms and 1,000 samples, from the time of a few. It reads its files only once,
and computes no statistics. muf propagates far more variables than that, and its time is the whole command's.
"""

import io
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import skrf
from common import run_study, seconds
from scipy import interpolate, optimize

import muf

RUNS = 1 + 300 + 1000
DRIVES = np.arange(-21, -10)
GENERATOR = np.random.default_rng(0)


def noisy(values: np.ndarray, level: float) -> np.ndarray:
    return values + level * GENERATOR.normal(size=(*values.shape, 2)) @ [1, 1j]


class Loop:
    def __init__(self, folder: Path) -> None:
        def network(path: Path) -> skrf.Network:
            text = io.StringIO(path.read_text())
            text.name = path.name
            return skrf.Network(text)

        def waves(name: str, ports: int, harmonics: int) -> list[np.ndarray]:
            table = pd.read_csv(folder / f"raw/{name}.csv", comment="#")
            columns = [(table[f"{wave}_re"] + 1j * table[f"{wave}_im"]).to_numpy() for wave in "ab"]
            return [column.reshape(-1, harmonics, ports) for column in columns]

        names = ("thru", "line_13", "line_15", "short")
        self.standards = [
            skrf.network.average([network(path) for path in folder.glob(f"raw/{name}_*")]) for name in names
        ]
        self.switch = network(folder / "raw/switch_terms.s2p")
        self.power, self.phase, self.device = (
            waves("power_step", 1, 1),
            waves("phase_step", 1, 1),
            waves("amplifier", 2, 2),
        )
        self.current = pd.read_csv(folder / "raw/amplifier.csv", comment="#")["i_dc"].to_numpy()[1::4]
        self.watts = 1e-3 * 10 ** (pd.read_csv(folder / "power_readings.csv", comment="#")["power_dbm"].to_numpy() / 10)

    def corrected(self) -> tuple[np.ndarray, np.ndarray]:
        *lines, short = (
            skrf.Network(frequency=standard.frequency, s=noisy(standard.s, 1e-4)) for standard in self.standards
        )
        terms = skrf.calibration.TUGMultilineTRL(
            lines, [0, 13.004e-3, 14.913e-3], 1, [short], [-1], [5e-3], switch_terms=(self.switch.s21, self.switch.s12)
        ).coefs
        at = np.searchsorted(short.f, [25e9, 50e9])
        directivity, match, tracking = (
            np.stack([terms[f"{way} {name}"][at] for way in ("forward", "reverse")], axis=-1)
            for name in ("directivity", "source match", "reflection tracking")
        )
        outwards = tracking * np.stack([np.ones(2), terms["k"][at]], axis=-1)

        def correct(a: np.ndarray, b: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
            a, b, ports = noisy(a, level), noisy(b, level), slice(a.shape[-1])
            leaving = (b - directivity[:, ports] * a) / outwards[:, ports]
            return (tracking / outwards)[:, ports] * a + match[:, ports] * leaving, leaving

        sensor, comb = (correct(*(wave[:, 0] for wave in step), 1e-4) for step in (self.power, self.phase))
        size = np.sqrt(self.watts * GENERATOR.normal(1, 0.025)) / np.abs(sensor[0][:, 0])
        angle = np.deg2rad(GENERATOR.normal([181.5, 170.8], [0.4, 1])) - np.angle(comb[1][:, 0])
        a, b = correct(*self.device, 1e-5)
        return a * (size * np.exp(1j * angle))[:, None], b * (size * np.exp(1j * angle))[:, None]

    def fitted(self) -> interpolate.CubicSpline:
        a, b = self.corrected()
        unrotate = np.exp(-1j * np.angle(a[:, :1, :1]) * np.array([[1], [2]]))
        a, b = ((wave * unrotate).reshape(81, 13, 4) for wave in (a, b))
        outputs = np.concatenate([b, self.current.reshape(81, 13, 1)], axis=-1)
        design = np.concatenate([np.ones((81, 13, 1)), a[..., 1:], a[..., 1:].conj()], axis=-1)
        drive = a[..., 0].real.mean(axis=1)
        moved = outputs
        for _ in range(3):
            table = np.array([np.linalg.lstsq(x, y, rcond=None)[0] for x, y in zip(design, moved, strict=True)])
            slope = interpolate.CubicSpline(drive, table[:, 0])(drive, 1)
            moved = outputs - slope[:, None] * (a[..., :1].real - drive[:, None, None])
        return interpolate.CubicSpline(drive, table)

    def gains(self) -> list[float]:
        model, gains_db = self.fitted(), []

        def respond(a: np.ndarray) -> np.ndarray:
            turns = np.exp(1j * np.angle(a[0]) * np.array([1, 1, 2, 2]))
            small = (a / turns)[1:]
            return (np.concatenate([[1], small, small.conj()]) @ model(abs(a[0])))[:4] * turns

        def stages(x: np.ndarray, source: float) -> tuple[np.ndarray, np.ndarray]:
            back, back_2, on, on_2 = x.view(complex)
            return respond(np.array([source, back, 0, back_2])), respond(np.array([on, 0, on_2, 0]))

        def imbalance(x: np.ndarray, source: float) -> np.ndarray:
            first, second = stages(x, source)
            return x - np.array([second[0], second[2], first[1], first[3]]).view(float)

        x = np.array([0, 0, 0.008, 0], complex).view(float)
        for source in 10 ** ((DRIVES - 30) / 20):
            x = optimize.root(imbalance, x, args=(source,)).x
            gains_db.append(20 * np.log10(abs(stages(x, source)[1][1]) / source))
        return gains_db


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "muf", "example", "amplifier", name], check=True, capture_output=True)
        loop = Loop(folder)
        np.testing.assert_allclose(loop.gains(), pd.read_csv(folder / "truth.csv", comment="#")["gain_db"], atol=0.15)
        theirs = seconds(loop.gains, 9)
        bare, whole = (run_study(folder / "study.toml", *options) for options in (["--no-report"], []))
        gain = muf.run_study(folder / "study.toml", samples=0)["two_stages"]["gain_db"]
    ratio = theirs * RUNS / bare.seconds
    variables = sum(mechanism.count for mechanism in gain.mechanisms)
    print(f"muf: {len(gain.mechanisms)} sources of error, with {variables} independent variables, and 1,000 samples")
    print(f"muf run: {bare.seconds:.1f} s, and {whole.seconds:.1f} s with the report; {whole.peak_bytes / 1e9:.2f} GB")
    print(f"with a run for each variable, the loop would take {ratio * (1001 + variables) / RUNS:.0f} times as long")
    print(f"the loop: {theirs * 1e3:.0f} ms a run, {theirs * RUNS:.0f} s in all, or {ratio:.0f} times as long")


if __name__ == "__main__":
    main()
