import numpy as np
import pandas as pd
import pytest
from support.synthetic import write

import muf
from muf.engine.result import COLUMNS
from muf.io.exchange.result_csv import write_values

COMB, LOADS = "freq_hz,phase_deg,u_deg,gamma_re,gamma_im", "load,harmonic,gamma_re,gamma_im"


def test_power_readings_are_sorted(tmp_path):
    readings = muf.read_power_readings(
        write(tmp_path / "a.csv", "power_dbm;Freq_Hz;who", "-2,125;2e9;a", "-1,250;1e9;b")
    )
    assert readings.to_series().to_dict() == {1e9: -1.25, 2e9: -2.125}


def test_a_comb_is_identified_by_its_content(tmp_path):
    rows = ["1e9,10,0.5,0.1,0.2", "2e9,20,0.25,0,0"]
    comb, same, other = (
        muf.read_comb(write(tmp_path / f"{name}.csv", COMB, *lines))
        for name, lines in {"a": rows, "b": rows[::-1], "c": [rows[0], "2e9,21,0.25,0,0"]}.items()
    )
    assert same.phase_deg.nominal.values.tolist() == [10, 20]
    assert same.gamma.nominal.values.tolist() == [0.1 + 0.2j, 0]
    np.testing.assert_allclose(muf.covariance(comb.phase_deg), np.diag([0.5, 0.25]) ** 2)
    np.testing.assert_allclose(muf.correlation(comb.phase_deg, same.phase_deg), 1)
    np.testing.assert_allclose(muf.correlation(comb.phase_deg, other.phase_deg), 0)


def test_loads_keep_their_order_and_names(tmp_path):
    rows = ["z,2,0,0.5", "01,1,0.1,0", "z,1,0.2,0", "e\u0301,1,0,0", "\xe9,2,0,0"]
    loads = muf.read_loads(write(tmp_path / "a.csv", LOADS, *rows))
    assert list(loads.items()) == [("z", [0.2, 0.5j]), ("01", [0.1]), ("\xe9", [0, 0])]


@pytest.mark.parametrize(
    ("read", "lines", "message"),
    [
        ("read_power_readings", ["freq_hz,power_dbm", "1e9,0", "1e9,1"], "line 3: freq_hz repeats that of line 2"),
        ("read_power_readings", ["freq_hz,power_w", "1e9,0"], "line 1: no column 'power_dbm'"),
        ("read_power_readings", ["freq_hz,power_dbm", "1e9,-1,5"], "line 2: found 3 cells"),
        ("read_power_readings", ["1e9,0"], "found no header"),
        ("read_comb", [COMB, "1e9,0,-1,0,0"], "line 2: u_deg is -1"),
        ("read_loads", [LOADS, "a,2,0,0"], "load 'a' has no row for harmonic 1"),
        ("read_loads", [LOADS, "a,1,0,0", "a,1,0,0"], "line 3: load 'a' has harmonic 1 twice"),
        ("read_loads", [LOADS, ",1,0,0"], "line 2: the load has no name"),
    ],
)
def test_faults_are_named(tmp_path, read, lines, message):
    with pytest.raises(muf.InputError, match=rf"a\.csv.*{message}"):
        getattr(muf, read)(write(tmp_path / "a.csv", *lines))


def test_written_labels_are_the_users_own_but_never_formulas(tmp_path):
    names = ["-3dB", "+1.5 V", "a,b", "=1+1", "-SUM(A1)", "@x"]
    write_values(pd.DataFrame({"load": names} | dict.fromkeys(COLUMNS, 0.0)), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["load"].tolist() == [*names[:3], *(f"'{name}" for name in names[3:])]
