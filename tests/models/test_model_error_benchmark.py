"""Rows of benchmarks/model_error.py, each with its control, which must fail without the model's own error."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "model_error.py"


def passes(*words):
    finished = subprocess.run([sys.executable, BENCHMARK, *words], capture_output=True, text=True, check=False)
    assert " rows, " in finished.stdout and "refused" not in finished.stdout, finished.stdout + finished.stderr
    return finished.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["nvna/pull", "pade", "qphd/chart"], ["nvna/tickled", "clean"], ["mmic", "cardiff/3"]]
)
def test_reference_devices(data, words):
    assert passes(*words) and passes(*words, "--control")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_a_device_in_hard_saturation(tmp_path, monkeypatch):
    monkeypatch.setenv("MUF_SPICE_CACHE", str(tmp_path))
    words = ["saturated/pull", "cardiff/3"]
    assert passes(*words) and passes(*words, "--control")
