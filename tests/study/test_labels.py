"""A wave table's labels may have the names that dimensions have."""

import numpy as np
import pandas as pd
import pytest
from support.commands import command
from support.synthetic import EVERYTHING, PAD, write, write_study

import muf

LABELS = ("supply", "wave", "term", "output", "load")
DERIVED = """
[derived.shape]
kind = "waveforms"
data = "tickled"
impedance = 50
"""


def study_with(folder, group_by, bias_by=()):
    """Its wave table has repeats, the drive level under each name of `group_by`, and 5 under those of `bias_by`."""
    keys = f"group_by = {list(group_by)}" + (f"\nbias_by = {list(bias_by)}" if bias_by else "")
    text = EVERYTHING.replace(PAD, "").replace('group_by = "level"', keys) + DERIVED
    study = write_study(folder, text.replace('measured = "tickled.csv"', 'measured = "tickled*.csv"\nnoise = 1e-6'))
    table = pd.read_csv(folder / "tickled.csv")
    table = table.assign(**dict.fromkeys(group_by, table.pop("level")), **dict.fromkeys(bias_by, 5))
    write(folder / "tickled.csv", table.to_csv(index=False))
    write(folder / "tickled2.csv", table.assign(b_re=table["b_re"] + 1e-6).to_csv(index=False))
    return study


@pytest.mark.slow
@pytest.mark.parametrize("role", ["group_by", "bias_by"])
def test_a_whole_study_gives_the_same_under_any_labels(tmp_path, role):
    def run(name, labels, **options):
        keys = {"group_by": ["drive"]} | {role: labels}
        return muf.run_study(study_with(tmp_path / name, **keys), tmp_path / name / "out", samples=0, **options)

    expected, named = run("plain", ["mark"], report=False), run("named", LABELS)
    for name, table in expected.tables.items():
        figures = ["nominal", "u_linear"]
        np.testing.assert_allclose(named.tables[name][figures], table[figures], rtol=1e-9, atol=1e-15)
        for label in LABELS if "mark" in table else ():
            assert named.tables[name][label].tolist() == table["mark"].tolist()
    out = tmp_path / "named" / "out"
    assert command("report", out).status == 0
    assert command("show", out / "tickled.nc", "i2_dc").status == 0
    for source, target in (("tickled.nc", "waves.csv"), ("amp.nc", "amp.xnp"), ("amp.nc", "amp.mdf")):
        outcome = command("convert", out / source, tmp_path / target)
        assert outcome.status == 0, outcome.err
        muf.load(tmp_path / target).table()
    assert set(LABELS) <= set(muf.load(tmp_path / "waves.csv").labels)


def test_a_label_is_marked_only_beside_a_dimension_of_its_name():
    ones = np.ones((2, 1, 2))
    waves = muf.Waves.from_arrays(1e9, ones, ones, ones[:, 0], ones[:, 0], labels={"supply": ["low", "high"]})
    assert waves.i_dc.coords["supply"].values.tolist() == [1, 2]
    assert (waves.i_dc * waves["B21"]).coords["supply (label)"].values.tolist() == ["low", "high"]
    for value in (waves.a, waves["i2_dc"], waves.i_dc.sum("supply")):
        assert value.coords["supply"].values.tolist() == ["low", "high"]
