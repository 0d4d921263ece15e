"""Models in a study: their keys, their validation and their place in the report."""

import re

import numpy as np
import pandas as pd
import pytest
from support import load_pull as bench

import muf

DUTS = '[dut.rings]\nmeasured = "rings.csv"\n[dut.other]\nmeasured = "other.csv"\n'


@pytest.fixture
def study(tmp_path):
    loads = {"rings": bench.rings(phases=9), "other": [0.1j, 0.5 - 0.3j, -0.6]}
    for name, x in loads.items():
        waves = bench.noisy(bench.measure(bench.device(bench.cubic), x, bench.DRIVES[5:]), 1e-7, declared=0)
        a, b = waves.a.nominal.values.ravel(), waves.b.nominal.values.ravel()
        columns = {"state": np.arange(len(a)) // 2, "freq_hz": 1e9, "harmonic": 1, "port": np.arange(len(a)) % 2 + 1}
        columns |= {"a_re": a.real, "a_im": a.imag, "b_re": b.real, "b_im": b.imag}
        pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)

    def write(**models):
        tables = "".join(f'[model.{name}]\ndata = "rings"\n{keys}\n' for name, keys in models.items())
        (tmp_path / "study.toml").write_text(DUTS + tables, "utf-8")
        return tmp_path / "study.toml"

    return write


def test_models_are_ranked_by_their_error_on_other_states(study, tmp_path):
    path = study(
        seen='kind = "qphd"\nform = "circle"\nvalidate_on = "rings"',
        rough='kind = "hot-s"\nform = "classic"\nvalidate_on = "other"',
        exact='kind = "cardiff"\nhold_out = 0.2',
    )
    run = muf.run_study(path, tmp_path / "out", samples=0)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    table = re.search(r'<section id="models">.*?</section>', page, re.DOTALL)[0]
    rows = re.findall(r"<tr><td>(.*?)</td><td>(\w+)<small>", table)
    assert [name for _, name in rows] == ["exact", "rough", "seen"]
    assert [rank.isdigit() for rank, _ in rows] == [True, True, False]
    assert f"{-run['rough'].validation.nmse_db['B21']:.1f}" in table
    assert run["rough"].validation.states == 9
    assert abs(run["exact"].validation.states - 0.2 * 84) < 1
    for words in ("Phase-coefficient spectrum", "Where X-parameters hold", "Error of B21 at", "|K21_m1n-1|"):
        assert words in page
    assert {"K21_m3n-1", "K11_m0n0", "A11"} <= set(pd.read_csv(tmp_path / "out" / "exact.csv")["quantity"])
    assert muf.load(tmp_path / "out" / "exact.nc").validation.method == run["exact"].validation.method


def test_the_options_reach_the_fit(study):
    run = muf.run_study(
        study(
            shifted='kind = "cardiff"\norder = 2\nimpedance = "45+5j"\ndata_impedance = 50',
            best='kind = "cardiff"\norder = 2\nimpedance = "optimum"',
            ratio='kind = "pade"\norder = 1\nat = { freq_hz = 1e9 }',
            splines='kind = "load-dependent-x"\nloads = 7',
        ),
        samples=0,
    )
    assert (run["shifted"].impedance, run["shifted"].order) == (45 + 5j, 2)
    assert run["best"].impedance.real > 0
    assert "D21_m1n-1" in run["ratio"]
    assert run["splines"]["Gamma21"].shape == (3, 7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('kind = "cardiff"\norder = 0', "model.m.*order is 0; expected a whole number"),
        ('kind = "cardiff"\nodrer = 3', "model.m.*odrer.*order"),
        ('kind = "cardiff"\ninputs = ["A22"]', "model.m.*no input 'A22'"),
        ('kind = "qphd"\nvalidate_on = "othr"', "validate_on.*no dut with waves is named 'othr'.*other"),
        ('kind = "qphd"\nhold_out = 0.9', "hold_out = 0.9"),
        ('kind = "hot-s"\nat = { vgs = 1 }', "no bias label 'vgs'"),
    ],
)
def test_bad_options_are_named(study, keys, message):
    with pytest.raises(muf.InputError, match=message):
        muf.run_study(study(m=keys), samples=0)
