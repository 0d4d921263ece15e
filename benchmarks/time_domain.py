"""The time-domain study with no samples, and the cost of 1,000 samples against that of its trainings."""

import time
from collections import defaultdict

from common import reference_data, run_study

import muf

SAMPLES = 1000
STUDY = reference_data() / "nvna_amplifier" / "time_domain.toml"


def cpu_by_step() -> dict[str, float]:
    """The CPU seconds of each step that a run reports. A model's "training" is its iterations alone."""
    spent, last = defaultdict[str, float](float), ("start", time.process_time())

    def progress(what: str, done: int, total: int) -> None:
        nonlocal last
        now = time.process_time()
        spent[last[0]] += now - last[1]
        last = "training" if what.startswith("model.") and done < total else what, now

    muf.run_study(STUDY, samples=SAMPLES, progress=progress)
    progress("end", 0, 0)
    return spent


def main() -> None:
    whole = run_study(STUDY, "--samples", "0", repeats=1)
    print(f"muf run --samples 0, with its report: {whole.seconds:.1f} s, {whole.peak_bytes / 1e6:.0f} MB")
    spent = cpu_by_step()
    training = spent["training"]
    sampling = sum(
        cost for what, cost in spent.items() if what.startswith(("uncertainty", "Monte Carlo", "statistics"))
    )
    print(f"training both models once: {training:.1f} s of CPU")
    print(f"{SAMPLES} samples of every result, with their statistics: {sampling:.1f} s of CPU")
    print(f"the samples cost {sampling / training:.2f} trainings")


if __name__ == "__main__":
    main()
