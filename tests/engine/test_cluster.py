"""A real Dask scheduler and two workers, as separate processes on this machine's loopback."""

import json
import subprocess
import sys
import time

import pandas as pd
import pytest
from distributed import Client

import muf
from muf.cli.examples import write_example

pytestmark = pytest.mark.slow
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path_factory):
    """The scheduler's address, and the workers. They work in a folder of their own, which has none of the study."""
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        for _ in range(2):
            start("worker", "--scheduler-file", "scheduler.json", "--nthreads", "1", "--no-nanny")
        deadline = time.monotonic() + 120
        while not (folder / "scheduler.json").exists() or not (folder / "scheduler.json").read_text().endswith("}"):
            assert time.monotonic() < deadline, "the scheduler did not start"
            time.sleep(0.2)
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def assert_same(found, expected):
    for name, table in expected.tables.items():
        # dof is left out: where u is only rounding, so is that.
        ours, theirs = (one.drop(columns="dof") for one in (found.tables[name], table))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12, atol=1e-12, obj=name)


def test_every_scheduler_and_chunk_gives_the_same(cluster, tmp_path):
    address, client, _ = cluster
    study = write_example("amplifier", tmp_path)
    study.write_text(study.read_text("utf-8").replace("-20, -19, -18, -17, -16, -15, -14, -13, -12, ", ""), "utf-8")
    expected = muf.run_study(study, samples=240, scheduler="sync")
    for scheduler, chunk in ((address, None), ("threads", 7), ("processes", 50)):
        with muf.settings(chunk=chunk):
            assert_same(muf.run_study(study, samples=240, scheduler=scheduler), expected)
    assert all(count > 0 for count in client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_worker_that_dies_changes_nothing(cluster, tmp_path):
    address, client, workers = cluster
    study, sizes = write_example("attenuator", tmp_path), []

    def progress(what, done, total):
        if total:
            sizes.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
            if done > total / 4:
                workers[0].kill()

    found = muf.run_study(study, samples=20_000, scheduler=address, progress=progress)
    assert workers[0].wait(10) != 0
    assert max(sizes) < 12 < len(sizes)  # only a few tasks are known to the scheduler at a time
    assert_same(found, muf.run_study(study, samples=20_000, scheduler="sync"))
