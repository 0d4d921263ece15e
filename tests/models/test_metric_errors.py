"""A validation's errors in dB of output power and in points of PAE."""

from dataclasses import replace

import numpy as np
import pytest

import muf
from muf.models.wave_data import select
from tests.support import load_pull as bench


def pout_and_pae(waves):
    leaving = abs(waves.b.nominal.values[:, 0]) ** 2 - abs(waves.a.nominal.values[:, 0]) ** 2
    return leaving[:, 1], 100 * leaving.sum(axis=1) / (waves.v_dc * waves.i_dc).nominal.values.sum(axis=1)


def test_known_errors_of_the_readings_come_back():
    true = bench.measure(bench.device(bench.linear))
    model = muf.fit_cardiff(true, order=1)
    read = replace(true, b=true.b * 1.01, i_dc=true.i_dc * 0.98)
    (pout, pae), (read_pout, read_pae) = pout_and_pae(true), pout_and_pae(read)
    validation = muf.validate(model, read)
    for name, errors in (("pout_dbm", 10 * np.log10(read_pout / pout)), ("pae_pct", read_pae - pae)):
        assert validation.rms_error[name] == pytest.approx(np.sqrt((errors**2).mean()))
        assert validation.largest_error[name] == pytest.approx(abs(errors).max())
        assert validation.metric_inside[name] == 0
    assert list(muf.validate(model, replace(read, v_dc=None, i_dc=None)).rms_error) == ["pout_dbm"]


@pytest.mark.parametrize("declared", [1.0, 0.0])
def test_intervals_hold_noisy_readings(declared):
    true = bench.measure(bench.device(bench.linear), bench.rings(phases=24), drives=bench.DRIVES[3:])
    model = muf.fit_cardiff(bench.noisy(true, 1e-5, 0, declared, ("b",)), order=1)
    for validation in (model.validation, muf.validate(model, bench.noisy(true, 1e-5, 1, declared, ("b",)))):
        assert all(0.91 < validation.metric_inside[name] < 0.99 for name in ("pout_dbm", "pae_pct"))


@pytest.mark.filterwarnings("ignore::muf.MufWarning")
def test_a_fits_own_errors_are_those_of_refitting_without_each_state(tmp_path):
    waves = bench.measure(bench.device(bench.quadratic), bench.rings((0.5, 1), 4), drives=np.array([-4.0]))
    states = np.arange(len(waves.freq_hz))
    refits = [
        muf.validate(
            muf.fit_cardiff(select(waves, state=states != state), order=1), select(waves, state=states == state)
        )
        for state in states
    ]
    muf.save(muf.fit_cardiff(waves, order=1), tmp_path / "model.nc")
    validation = muf.load(tmp_path / "model.nc").validation
    for name in ("pout_dbm", "pae_pct"):
        assert validation.largest_error[name] == pytest.approx(max(refit.largest_error[name] for refit in refits))
