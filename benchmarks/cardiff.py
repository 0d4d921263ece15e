"""Monte Carlo samples of a Cardiff fit, against a loop of `numpy.linalg.lstsq` calls over the same samples."""

import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import reference_data, seconds

import muf

SAMPLES, ORDER = 1000, 5
TERMS = np.array([(m, n) for m in range(ORDER + 1) for n in range(-m, m + 1, 2)])


def corrected_waves() -> muf.Waves:
    """The load-pull study up to its models, with the samples of its waves at hand."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(reference_data() / "nvna_amplifier", Path(scratch, "data")))
        study = folder / "waves.toml"
        study.write_text((folder / "loadpull.toml").read_text("utf-8").split("[dut.harmonic_loadpull]")[0], "utf-8")
        return muf.run_study(study, samples=SAMPLES)["loadpull"]


def main() -> None:
    warnings.simplefilter("ignore", muf.MufWarning)
    waves = corrected_waves()
    a, b, currents = waves.a.samples.values, waves.b.samples.values, waves.i_dc.nominal.values
    levels = waves.a.coords["drive_dbm"].values
    groups = [np.flatnonzero(levels == level) for level in np.unique(levels)]
    harmonics = np.array(waves.harmonics)[:, None]

    def loop() -> np.ndarray:
        coefficients = []
        for incident, scattered in zip(a, b, strict=True):
            unrotate = np.exp(-1j * np.angle(incident[:, :1, :1]) * harmonics)
            a21 = (incident * unrotate)[:, 0, 1:]
            design = np.abs(a21) ** TERMS[:, 0] * np.exp(1j * TERMS[:, 1] * np.angle(a21))
            outputs = np.column_stack([(scattered * unrotate).reshape(len(a21), -1), currents])
            coefficients.append([np.linalg.lstsq(design[states], outputs[states], rcond=None)[0] for states in groups])
        return np.array(coefficients)

    def fit() -> muf.Cardiff:
        model = muf.fit_cardiff(waves, order=ORDER, group_by="drive_dbm")
        assert len(model.coefficients.samples) == SAMPLES
        return model

    theirs, ours = seconds(loop), seconds(fit)
    spreads = loop()[:, -1, 0, 1].real.std(ddof=1), fit()["K21_m0n0"].real.u("monte-carlo")[-1].item()
    print(f"{SAMPLES} samples, {len(groups)} drives, {len(levels)} states, {len(TERMS)} terms")
    print(f"loop of numpy.linalg.lstsq, with its design matrices: {theirs:.2f} s")
    print(f"muf.fit_cardiff, with first order, the fit's own error and validation: {ours:.2f} s")
    print(f"{theirs / ours:.1f} times faster")
    print("u(Re K21_m0n0) at the highest drive: {:.3g} from the loop, {:.3g} from muf".format(*spreads))


if __name__ == "__main__":
    main()
