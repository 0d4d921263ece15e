"""A mechanism's id comes from what it stands for, and never from a path or an order."""

import numpy as np
import pytest
from support.synthetic import PAD, POWER, TRL, write, write_power_step, write_study

import muf

THRU = '\n[dut.again]\nmeasured = "thru.s2p"\n'


def run(path, samples=0):
    return muf.run_study(path, samples=samples)


def ids(quantity, origin=None):
    return {mechanism.id for mechanism in quantity.mechanisms if origin in (None, mechanism.origin)}


def test_a_copy_elsewhere_with_other_file_names_and_order_is_the_same_study(tmp_path):
    noisy = PAD + "noise = 1e-4\n"
    first = run(write_study(tmp_path / "one", TRL + noisy), 20)["pad"].s
    path = write_study(tmp_path / "other" / "deeper", (THRU + noisy + TRL).replace("line.s2p", "raw/25mm.s2p"))
    (path.parent / "raw").mkdir()
    (path.parent / "line.s2p").rename(path.parent / "raw" / "25mm.s2p")
    other = run(path, 20)["pad"].s
    assert ids(first) == ids(other)
    assert len(ids(first)) == 5
    np.testing.assert_allclose(first.samples, other.samples, atol=1e-14)


@pytest.mark.parametrize(("factor", "expected"), [('"1 ± 0.02"', 0), ('{ value = 1, u = 0.02, id = "meter 7" }', 1)])
def test_two_labs_meters_are_independent_unless_given_one_id(tmp_path, factor, expected):
    text = (TRL + POWER).replace('"1 ± 0.02"', factor).replace("noise = 1e-5", "")
    paths = [write_study(tmp_path / lab, text) for lab in ("one", "other")]
    write_power_step(tmp_path / "other" / "power.csv", 0.04)
    first, other = (run(path)["calibration"].magnitude for path in paths)
    np.testing.assert_allclose(muf.correlation(first, other), expected, atol=1e-4)


def test_one_id_with_two_definitions_is_an_error(tmp_path):
    text = TRL.replace("length = 0", 'length = { value = 0, u = 1e-5, id = "gauge" }')
    text = text.replace('"25.00(1) mm"', '{ value = "25.00(1) mm", id = "gauge" }')
    with pytest.raises(muf.InputError, match=r"study\.toml.*the id 'gauge' has two definitions"):
        run(write_study(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        TRL + THRU,
        TRL + THRU + "noise = 1e-5",
        TRL.replace("noise = 1e-5", "") + THRU + "noise = 1e-3",
        TRL + THRU.replace("thru.s2p", "copy.s2p"),
    ],
    ids=["calibration's noise", "both", "dut's noise", "a copy"],
)
def test_noise_belongs_to_the_file_so_the_thru_corrects_to_a_thru(tmp_path, text):
    path = write_study(tmp_path, text)
    write(tmp_path / "copy.s2p", "! the same numbers", (tmp_path / "thru.s2p").read_text())
    outcome = run(path, 20)
    assert ids(outcome["calibration"].terms, "receiver noise")
    np.testing.assert_allclose(outcome["again"]["S21"].samples, 1, atol=1e-10)
    assert outcome["again"]["S21"].u().max() < 1e-9


def test_a_file_cannot_have_two_noises(tmp_path):
    with pytest.raises(muf.InputError, match=r"dut\.again: .*thru\.s2p has the noise 0\.1 here and 1e-05 under cal"):
        run(write_study(tmp_path, TRL + THRU + "noise = 0.1"))


def test_the_calibrations_noise_covers_neither_switch_terms_nor_duts(tmp_path):
    path = write_study(tmp_path, TRL.replace("ereff = 1", 'ereff = 1\nswitch_terms = "switch.s2p"') + PAD)
    write(tmp_path / "switch.s2p", "# RI", *(f"{ghz} 0 0 0.001 0 0.002 0 0 0" for ghz in range(1, 5)))
    outcome = run(path)
    assert outcome["calibration"].switch_terms.nominal.values[0].tolist() == [0.001, 0.002]
    assert len(ids(outcome["pad"].s, "receiver noise")) == 3


def test_a_study_and_python_share_a_files_noise(tmp_path):
    studied = run(write_study(tmp_path, PAD + "noise = 0.01"))["pad"]
    assert ids(studied.s) == ids(muf.read(tmp_path / "pad.s2p", noise=0.01).s)


def test_the_calibrations_noise_covers_its_standards_and_not_the_power_step(tmp_path):
    outcome = run(write_study(tmp_path, TRL + POWER))
    assert any("not the power step" in note for note in outcome.notes)
    assert len(ids(outcome["calibration"].magnitude, "receiver noise")) == 3
    outcome = run(write_study(tmp_path, TRL + POWER + "noise = 1e-6"))
    assert len(ids(outcome["calibration"].magnitude, "receiver noise")) == 4
