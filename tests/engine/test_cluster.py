"""A real Dask scheduler and two workers, as separate processes on this machine's loopback."""

import json
import signal
import socket
import subprocess
import sys
import time

import dask.config
import pandas as pd
import pytest
from distributed import Client

import muf
from muf.cli.examples import write_example
from muf.engine.monte_carlo import checkpoints
from muf.engine.monte_carlo import cluster as watching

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
            yield address, client, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def assert_same(actual, expected):
    for name, table in expected.tables.items():
        # dof is left out: where u is only rounding, so is that.
        ours, theirs = (rows.drop(columns="dof") for rows in (actual.tables[name], table))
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
    address, client, (_, *workers) = cluster
    study, sizes = write_example("attenuator", tmp_path), []

    def progress(what, done, total):
        if total:
            sizes.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
            if done > total / 4:
                workers[0].kill()

    survived = muf.run_study(study, samples=20_000, scheduler=address, progress=progress)
    assert workers[0].wait(10) != 0
    assert max(sizes) < 12 < len(sizes)  # only a few tasks are known to the scheduler at a time
    assert_same(survived, muf.run_study(study, samples=20_000, scheduler="sync"))


@pytest.mark.skipif(sys.platform == "win32", reason="freezes a process")
@pytest.mark.parametrize(
    ("fate", "message"),
    [
        ("workers die", "no worker for 2 s"),
        ("scheduler dies", "no longer answers"),
        ("it freezes", "no longer answers"),
    ],
)
def test_a_lost_cluster_is_one_error_and_the_run_resumes(cluster, tmp_path, monkeypatch, caplog, fate, message):
    address, client, (scheduler, *workers) = cluster
    client.close()
    monkeypatch.setattr(watching, "ANSWER_SECONDS", 4)
    monkeypatch.setattr(checkpoints, "_WORTH_SECONDS", 0)
    study, struck = write_example("attenuator", tmp_path), []

    def progress(what, done, total):
        if total and done > total / 4 and not struck:
            struck.append(time.monotonic())
            for process in workers if fate == "workers die" else [scheduler]:
                process.send_signal(signal.SIGSTOP if fate == "it freezes" else signal.SIGKILL)

    def run(**options):
        with muf.settings(chunk=128):
            return muf.run_study(study, samples=4096, report=False, **options)

    patience = dask.config.set({"distributed.scheduler.no-workers-timeout": "2s"})
    with patience, pytest.raises(ConnectionError, match=f"scheduler at '{address}' .*{message}"):
        run(out=tmp_path / "out", scheduler=address, progress=progress)
    assert time.monotonic() - struck[0] < 25
    assert not caplog.records
    resumed = run(out=tmp_path / "out", scheduler="sync")
    (note,) = (note for note in resumed.notes if "resumed" in note)
    assert int(note.split(" of its samples")[0].split()[-1]) > 1024
    assert_same(resumed, run(scheduler="sync"))


def test_an_address_that_accepts_and_never_answers(monkeypatch):
    monkeypatch.setattr(watching, "CONNECT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(muf.InputError, match="no Dask scheduler answers"), muf.settings(scheduler=address):
            pass
