"""The cost of one more Monte Carlo sample in `muf run`, against one calibration and correction in scikit-rf."""

import io

import skrf
from common import reference_data, run_study, seconds

FEW, MANY = 1000, 5000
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

    theirs = seconds(peer, 5)
    few, many = (run_study(FOLDER / "study.toml", "--samples", str(count)) for count in (FEW, MANY))
    ours = (many.seconds - few.seconds) / (MANY - FEW)
    print(f"scikit-rf {skrf.__version__}, one calibration and correction: {theirs * 1e3:.0f} ms")
    for count, cost in ((FEW, few), (MANY, many)):
        print(f"muf run, {count} samples: {cost.seconds:.1f} s, {cost.peak_bytes / 1e9:.2f} GB")
    print(f"each added sample: {ours * 1e3:.2f} ms, or 1/{theirs / ours:.0f} of scikit-rf")


if __name__ == "__main__":
    main()
