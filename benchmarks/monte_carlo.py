"""The cost of one more Monte Carlo sample in `muf run`, against one calibration and correction in scikit-rf.

With `--large`, the memory of 100,000 samples instead; that needs about 25 GB of disk.
"""

import io
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import skrf
from common import reference_data, run_study, seconds

FEW, MANY = 1000, 10_000
DRAWS = 6 * 750 * 8 + 5  # noise on six two-ports, and five lengths
LENGTHS_UM = (200, 450, 900, 1800, 3500)
FOLDER = reference_data() / "mtrl_wafer"


def network(name: str) -> skrf.Network:
    text = io.StringIO((FOLDER / name).read_text())
    text.name = name
    return skrf.Network(text)


def main() -> None:
    lines = [network(f"MPI_line_{length:04}u.s2p") for length in LENGTHS_UM]
    short, switch, device = (network(f"{name}.s2p") for name in ("MPI_short", "VNA_switch_term", "MPI_line_5250u"))

    def peer() -> None:
        skrf.calibration.TUGMultilineTRL(
            line_meas=lines,
            line_lengths=[(length - LENGTHS_UM[0]) * 1e-6 for length in LENGTHS_UM],
            er_est=5,
            reflect_meas=[short],
            reflect_est=[-1],
            switch_terms=(switch.s21, switch.s12),
        ).apply_cal(device)

    theirs, study = seconds(peer, 5), FOLDER / "study.toml"
    generator, block = np.random.Generator(np.random.SFC64(0)), np.empty(DRAWS)
    drawing = seconds(lambda: generator.standard_normal(out=block), 501)
    print(f"scikit-rf {skrf.__version__}, one calibration and correction: {theirs * 1e3:.0f} ms")
    print(f"drawing one sample's random numbers on one core: {drawing * 1e3:.2f} ms")
    each = {}
    for cores in (2, 1):
        few, many = (run_study(study, "--samples", str(count), "--no-report", cores=cores) for count in (FEW, MANY))
        each[cores] = ours = (many.seconds - few.seconds) / (MANY - FEW)
        for count, cost in ((FEW, few), (MANY, many)):
            print(f"{cores} core(s), {count} samples: {cost.seconds:.1f} s, {cost.peak_bytes / 1e9:.2f} GB")
        print(f"  each added sample: {ours * 1e3:.2f} ms, 1/{theirs / ours:.0f} of scikit-rf", end="")
        print(f", {ours * cores / drawing:.1f} times the drawing")
    print(f"two cores against one: {each[1] / each[2]:.2f}")


def large() -> None:
    with tempfile.TemporaryDirectory() as folder:
        study = Path(shutil.copytree(FOLDER, Path(folder, "data"), copy_function=shutil.copyfile), "study.toml")
        study.write_text(study.read_text("utf-8").replace("seed = 1", 'keep_samples = ["line_5250"]'), "utf-8")
        cost = run_study(study, "--samples", "100000", repeats=1)
    print(f"100,000 samples, with the report: {cost.seconds:.0f} s, {cost.peak_bytes / 1e9:.2f} GB")


if __name__ == "__main__":
    large() if "--large" in sys.argv else main()
