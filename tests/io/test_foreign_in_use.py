"""Other programs' files under misleading names, in studies and on the command line."""

import numpy as np
import pandas as pd
import pytest
from support.commands import command
from support.foreign_files import AWR, HEAD, XF, XS, XT, block, nist
from support.synthetic import write

import muf
from muf.io.parsing.mdif import read_blocks

SWITCH = ["# GHz S RI R 50", "1 0 0 0.1 0.2 0.3 0.4 0 0"]
WAVES = ["!Frequency,reA1_D1,imA1_D1,reB1_D1,imB1_D1", "1 2 0 0.2 0.4"]


@pytest.mark.parametrize("suffix", ["switch", "w1p", "w2p", "s2p_binary", "csv", "nc"])
def test_content_counts_for_more_than_the_name(tmp_path, suffix):
    network = muf.load(write(tmp_path / f"a.{suffix}", "a re-test", *SWITCH))
    assert network.s.nominal.values.tolist() == [[[0, 0.3 + 0.4j], [0.1 + 0.2j, 0]]]
    assert muf.load(write(tmp_path / f"a.{suffix}", AWR)).freq_hz.tolist() == [2e9, 2e9]
    if suffix != "w2p":
        assert muf.load(write(tmp_path / f"a.{suffix}", *WAVES)).s.nominal.item() == 0.1 + 0.2j


def test_what_only_a_name_can_settle(tmp_path):
    row = "1 0.5 0.6 0.1 0.2 0.3 0.4 0 0"
    for head in ("", "#"):
        with pytest.raises(muf.InputError, match=r"end it in \.s2p or \.switch"):
            muf.load(write(tmp_path / "a.txt", head, row))
    with pytest.warns(muf.MufWarning, match="read as its name says"):
        assert muf.load(write(tmp_path / "a.switch", SWITCH[0], row))["S12"].nominal.item() == 0.5 + 0.6j


def test_a_model_file_is_found_from_any_folder(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    write(tmp_path / "lab/amp.s2p", HEAD, block(), block("VAR VDC_2(real) = 8", gain=2))
    model = ["[model.m]", 'file = "amp.s2p"', 'at = { VDC_2 = "8 V", freq_hz = "1 GHz" }']
    write(tmp_path / "lab/study.toml", *model, "[circuit.c]", 'chain = ["m"]', "drive_dbm = [-4]")
    monkeypatch.chdir(tmp_path)
    assert command("check", "lab/study.toml").status == 0
    assert command("run", "lab/study.toml", "--no-report", "--samples", 0).status == 0
    (power,) = pd.read_csv("lab/study/c.csv").query("quantity == 'pout_dbm'").nominal
    assert power == pytest.approx(-4 + 20 * np.log10(2 * abs(XF[1])), abs=1e-8)


def test_a_study_tells_of_a_kit_that_may_have_moved(tmp_path):
    nist(tmp_path, "a")
    moved = nist(tmp_path, "b", 2)
    study = write(tmp_path / "study.toml", 'dut.a.measured = "a.meas"', 'dut.b.measured = "b.meas"')
    assert command("check", study).err == ""
    moved.write_text(moved.read_text().replace(r"C:\Kit", r"D:\Kit"))
    assert r"'D:\Kit\Width.parameter', and an earlier file has 'C:\Kit\Width.parameter'" in command("check", study).err


def convert(source, target, *options):
    return command("convert", source, target, *(word for option in options for word in ("--option", option)))


def test_convert_takes_every_option(tmp_path):
    swept = "VAR VDC_2(real) = 5\nVAR GX_2_1(real) = {0.real}\nVAR GY_2_1(real) = {0.imag}"
    loads = [0, *(size * np.exp(1j * np.pi / 3 * turn) for size in (0.3, 0.6) for turn in range(6))]
    table = write(tmp_path / "a.xnp", HEAD, *(block(swept.format(load), gamma=load) for load in loads))
    assert convert(table, tmp_path / "b.xnp", 'loads=["0.2 @ 90 deg"]', "samples=false").status == 0
    written = read_blocks((tmp_path / "b.xnp").read_text(), tmp_path)[2].columns
    b = written["FB_2_1"]
    np.testing.assert_allclose(b, XF[1] * written["AN_1_1"] + XS[1, 1] * 0.2j * b + XT[1, 1] * np.conj(0.2j * b), 1e-6)

    assert convert(nist(tmp_path), tmp_path / "b.meas", "samples=3").status == 0
    assert muf.load(tmp_path / "b.meas").s.sample_count == 3

    options = ("at.iPower=2", "Scale=2", "columns.a2=b2", "columns.b2=a2", "fundamental=3GHz")
    assert convert(write(tmp_path / "a.mdf", AWR), tmp_path / "a.csv", *options).status == 0
    converted = muf.load(tmp_path / "a.csv")
    assert (converted.freq_hz.tolist(), converted["B21"].nominal.item()) == ([3e9], 6 + 8j)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("b.nc", ["source=x"], "unknown option 'source'"),
        ("b.nc", ["path=x"], "unknown option 'path'"),
        ("b.nc", ["sample=3"], "did you mean 'samples'"),
        ("b.nc", ["at.a=1", "at=2"], "the option 'at=2'"),
        ("a.mdf/in/b.nc", [], "is a file and not a folder"),
    ],
)
def test_convert_refuses_with_one_message(tmp_path, target, options, message):
    outcome = convert(write(tmp_path / "a.mdf", AWR), tmp_path / target, *options)
    (line,) = outcome.err.splitlines()
    assert outcome.status == 2
    assert message in line
