import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import muf
from muf.study.examples import MARK, write_example


def test_the_main_example_finds_its_truth(tmp_path):
    run = muf.run_study(write_example("amplifier", tmp_path), samples=0)
    assert not run.warnings
    assert any("eccentricity of line_13" in note and "bias" in note for note in run.notes)
    assert run["waves"].a.shape == (81 * 13, 2, 2)
    assert all(MARK in path.read_text("utf-8")[:200] for path in tmp_path.rglob("*.*"))
    truth = pd.read_csv(tmp_path / "truth.csv", comment="#")
    for name in ("gain_db", "pae_pct"):
        found = run["two_stages"][name][0]
        assert (abs(found.nominal - truth[name].values) < 3 * found.u()).all()
        assert (found.u() < 0.01 * found.nominal).all()
    assert {"receiver noise", "repeatability", "power calibration", "model fit"} <= set(found.budget("origin").sources)


def test_intervals_of_the_attenuator_hold_its_truth(tmp_path):
    held = []
    for seed in range(12):
        run = muf.run_study(write_example("attenuator", tmp_path / str(seed), seed), samples=0)
        truth = muf.read(tmp_path / str(seed) / "truth.s2p").s.nominal.values
        truth, (low, high) = np.stack([truth.real, truth.imag], axis=-1), run["attenuator"].s.interval()
        held.append(((low <= truth) & (truth <= high)).mean())
    assert 0.92 < np.mean(held) < 0.99


def test_an_example_overwrites_nothing(tmp_path):
    study = write_example("attenuator", tmp_path)
    write_example("attenuator", tmp_path)
    study.write_text("title = 'mine'")
    with pytest.raises(muf.InputError, match="would overwrite"):
        write_example("attenuator", tmp_path)
    assert study.read_text() == "title = 'mine'"


def test_the_scripts_run(tmp_path, monkeypatch, capsys):
    write_example("amplifier", tmp_path)
    monkeypatch.setattr("sys.argv", ["script", str(tmp_path)])
    for script in sorted((Path(__file__).parents[1] / "examples").glob("*.py")):
        runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "gain at -12 dBm: 17.3" in printed
    assert "monte-carlo: u = 0.00011" in printed
