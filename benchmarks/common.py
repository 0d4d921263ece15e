"""What the benchmarks share: finding the reference data, and timing a whole command."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median


def reference_data() -> Path:
    folder = os.environ.get("MUF_REFERENCE_DATA")
    if not folder:
        sys.exit("set MUF_REFERENCE_DATA to the folder of reference data")
    return Path(folder)


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int


def run_study(study: Path, *options: str, repeats: int = 3, cores: slice = slice(None)) -> Cost:
    """The median wall time and the largest peak memory of `muf run`, as a new process on these cores. Needs Linux."""
    times, peak = [], 0
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as log:
            start = time.perf_counter()
            command = [sys.executable, "-m", "muf", "run", str(study), "--out", out, *options]
            pinned = ["taskset", "--cpu-list", ",".join(map(str, sorted(os.sched_getaffinity(0))[cores]))]
            process = subprocess.Popen([*pinned, *command], stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
            times.append(time.perf_counter() - start)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                log.seek(0)
                sys.exit(log.read())
        peak = max(peak, usage.ru_maxrss * 1024)
    return Cost(median(times), peak)
