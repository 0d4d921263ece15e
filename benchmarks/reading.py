"""Reading time and memory against size, up to a million wave rows. pandas reads the same file as the peer.

Each reading is a new process. Time is CPU time, and memory is the rise of the peak during the reading. Needs Linux.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROWS = (10_000, 100_000, 1_000_000)
HARMONICS, PORTS = 5, 2
MOST_GROWTH = 1.5  # of the cost of a row, from the second largest file to the largest


def write_waves(path: Path, rows: int) -> None:
    state, harmonic, port = np.unravel_index(np.arange(rows), (rows // (HARMONICS * PORTS), HARMONICS, PORTS))
    waves = np.random.default_rng(0).normal(size=(rows, 4))
    table = np.column_stack([state, state % 20 - 10, 1e9 * (harmonic + 1), harmonic + 1, port + 1, waves])
    header = "state,drive_dbm,freq_hz,harmonic,port,a_re,a_im,b_re,b_im"
    np.savetxt(path, table, "%.10g", ",", header=header, comments="")


def _memory(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(reader: str, path: str) -> None:
    import pandas as pd

    import muf

    read = muf.read if reader == "muf" else pd.read_csv
    read(Path(path).with_name("first.csv"))  # the imports are not the reading
    before, start = _memory("VmRSS"), time.process_time()
    read(path)
    print(json.dumps([time.process_time() - start, _memory("VmHWM") - before]))


def cost(reader: str, path: Path) -> list[float]:
    return json.loads(subprocess.run([sys.executable, __file__, reader, path], check=True, capture_output=True).stdout)


def main() -> None:
    print("     rows  file MB  seconds  us/row  peak MB  bytes/row  time/pandas")
    per_row = []
    with tempfile.TemporaryDirectory() as folder:
        write_waves(Path(folder, "first.csv"), 100)
        path = Path(folder, "waves.csv")
        for rows in ROWS:
            write_waves(path, rows)
            (seconds, memory), (peer, _) = cost("muf", path), cost("pandas", path)
            per_row.append(np.array([seconds, memory]) / rows)
            print(
                f"{rows:9,} {path.stat().st_size / 1e6:8.1f} {seconds:8.2f} {seconds / rows * 1e6:7.1f} "
                f"{memory / 1e6:8.0f} {memory / rows:10.0f} {seconds / peer:12.1f}"
            )
    growth = per_row[-1] / per_row[-2]
    print(f"With ten times the rows, each costs {growth[0]:.2f} times the time and {growth[1]:.2f} times the memory.")
    sys.exit(0 if growth.max() <= MOST_GROWTH else f"That is more than {MOST_GROWTH}.")


if __name__ == "__main__":
    measure(*sys.argv[1:]) if len(sys.argv) > 1 else main()
