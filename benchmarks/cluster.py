"""Where a cluster stops paying: the size of a Monte Carlo task, against what one scheduler and client can pass on."""

import time
from statistics import median
from typing import Any
from unittest import mock

import numpy as np
from common import reference_data, seconds
from distributed import Client

import muf
from muf.engine import execution
from muf.engine.monte_carlo import sampling


def task_size() -> tuple[float, int]:
    """The seconds that one task of the wafer study takes, and the bytes that it returns."""
    tasks, run_span = [], sampling._run_span

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = run_span(*arguments)
        tasks.append((time.perf_counter() - start, sum(array.nbytes for _, array in result[1])))
        return result

    with mock.patch.object(sampling, "_run_span", timed):
        muf.run_study(reference_data() / "mtrl_wafer/study.toml", samples=2048, scheduler="sync")
    size = max(size for _, size in tasks)
    return median(taken for taken, task_bytes in tasks if task_bytes == size), size


def main() -> None:
    taken, size = task_size()
    print(f"one task: {taken:.2f} s, and {size / 1e6:.0f} MB back")
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:

        def rate(length: int, tasks: int) -> float:
            def work() -> None:
                execution.run_tasks(lambda *_: np.ones(length), None, range(tasks), lambda _: None, client, 2**30)

            return tasks / seconds(work)

        for what, each_second in (("empty tasks", rate(1, 500)), ("results of that size", rate(size // 8, 40))):
            print(f"{what}: {each_second:.0f} a second, which would keep {each_second * taken:.0f} cores busy")


if __name__ == "__main__":
    main()
