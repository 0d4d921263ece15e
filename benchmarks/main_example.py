"""The time and memory of the main example, with and without its report."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import run_study


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "muf", "example", "amplifier", folder], check=True, capture_output=True)
        for label, options in (("with the report", ()), ("without it", ("--no-report",))):
            cost = run_study(Path(folder, "study.toml"), *options)
            print(f"{label}: {cost.seconds:.1f} s, {cost.peak_bytes / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
