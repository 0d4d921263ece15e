from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support.virtual import tickled

import muf
from muf.bench.amplifier import Amplifier

DRIVES = np.arange(-24.0, -1, 2)
ORDER = xr.DataArray([1, 2], dims="harmonic")


@pytest.fixture(scope="module")
def waves():
    return tickled(DRIVES)


@pytest.fixture(scope="module")
def model(waves):
    return muf.fit_x_parameters(waves, group_by="level")


def changed(waves, factor):
    return replace(waves, a=waves.a * factor, b=waves.b * factor)


def cubic(waves, gain=3 - 1j, third=-400 + 150j, mix=0.1 + 0.05j, match=0.2j):
    """B21 = g x + c |x|^2 x + s A21 with x = A11 + m A21, whose X-parameters have a closed form. One harmonic."""
    a1, a2 = waves.a.nominal.values[:, 0].T
    x = a1 + mix * a2
    b = np.stack([0.3 * a1, gain * x + third * abs(x) ** 2 * x + match * a2], axis=-1)
    measured = muf.Waves.from_arrays(
        1e9, np.stack([a1, a2], -1)[:, None], b[:, None], labels={"level": waves.a.coords["level"].values}
    )
    return measured, lambda r: (
        gain * r + third * r**3,
        (gain + 2 * third * r**2) * mix + match,
        third * r**2 * np.conj(mix),
    )


def test_closed_form_on_a_bench_whose_drive_follows_the_tone():
    tones = 1e-5 * np.array([0, 1, 1j, -1, -1j])
    r = 10 ** ((DRIVES - 30) / 20)[:, None]
    start = np.exp(2j * np.pi * np.random.default_rng(0).random((len(r), 5)))
    a = np.stack([r + (0.2 - 0.1j) * tones, 0 * r + tones], axis=-1) * start[..., None]
    blank = muf.Waves.from_arrays(1e9, a.reshape(-1, 1, 2), a.reshape(-1, 1, 2), labels={"level": DRIVES.repeat(5)})
    measured, truth = cubic(blank)
    model = muf.fit_x_parameters(measured, group_by="level")
    for name, expected in zip(("XF21", "XS21_21", "XT21_21"), truth(model["A11"].nominal.values), strict=True):
        np.testing.assert_allclose(model[name].nominal, expected, atol=2e-6)
    np.testing.assert_allclose(model["XS11_21"].nominal, 0, atol=1e-9)


def test_coefficients_are_the_devices_own_derivatives(model):
    a = np.zeros((len(DRIVES), 2, 2), complex)
    a[:, 0, 0] = model["A11"].nominal
    b, current = Amplifier().respond(a)
    np.testing.assert_allclose(model["XF21"].nominal, b[:, 0, 1], rtol=3e-4)
    np.testing.assert_allclose(model["XI2"].nominal, current, rtol=1e-4)
    step = np.zeros((2, 2))
    step[1, 0] = 1e-8  # A12
    (b_re, i_re), (b_im, i_im) = (Amplifier().respond(a + unit * step) for unit in (1, 1j))
    by_re, by_im = (b_re - b)[:, 0, 1] / 1e-8, (b_im - b)[:, 0, 1] / 1e-8
    np.testing.assert_allclose(model["XS21_12"].nominal, (by_re - 1j * by_im) / 2, atol=5e-3)
    np.testing.assert_allclose(model["XT21_12"].nominal, (by_re + 1j * by_im) / 2, atol=5e-3)
    np.testing.assert_allclose(model["XY2_12"].nominal, ((i_re - current) - 1j * (i_im - current)) / 1e-8, atol=1e-3)
    assert abs(model["XS21_12"].nominal).max() > 0.2
    assert model.held_out_nmse_db["B21"] < -80


def test_power_and_phase_calibration_leave_xs_and_xt_of_the_fundamental_alone(waves):
    with muf.settings(samples=20):
        size = muf.normal("meter", xr.DataArray([1.0, 1], dims="harmonic"), 0.02, origin="absolute")
        phase = muf.normal("comb", xr.DataArray([0.0, 0], dims="harmonic"), 0.05, origin="absolute")
        model = muf.fit_x_parameters(changed(waves, size * np.exp(1j * phase)), group_by="level")
    for name in ("XS21_21", "XT21_21"):
        assert model[name].budget("origin")["absolute"].max() < 1e-8
    assert model["XS21_12"].budget("origin")["absolute"].max() > 1e-2


def test_a_comb_error_proportional_to_frequency_changes_nothing(waves):
    with muf.settings(samples=0):
        model = muf.fit_x_parameters(changed(waves, np.exp(1j * muf.normal("delay", 0, 0.5) * ORDER)), group_by="level")
    assert model.table(details=True).query("part in ['re', 'im', 'value']")["u: delay"].max() < 1e-7


def test_shifting_states_in_time_shifts_only_the_output(waves, model):
    turns = np.exp(1j * ORDER * xr.DataArray(np.random.default_rng(3).uniform(0, 7, len(waves.freq_hz)), dims="state"))
    shifted = changed(waves, turns)
    again = muf.fit_x_parameters(shifted, group_by="level")
    np.testing.assert_allclose(again.coefficients.nominal, model.coefficients.nominal, atol=1e-10)
    middle = {"state": slice(20, 30)}
    before, after = (model.predict(replace(states, a=states.a.isel(middle))) for states in (waves, shifted))
    np.testing.assert_allclose(after.b.nominal, before.b.nominal * turns.isel(middle), atol=1e-14)
    np.testing.assert_allclose(before.b.nominal, waves.b.nominal.isel(middle), atol=1e-7)
    np.testing.assert_allclose(before.i_dc.nominal, waves.i_dc.nominal.isel(middle), atol=1e-8)


def test_at_low_drive_it_predicts_the_small_signal_s_parameters():
    model = muf.fit_x_parameters(tickled(np.array([-50.0, -47, -44, -41])))
    s = Amplifier().respond(1e-8 * np.eye(2)[:, None, :])[0][:, 0].T / 1e-8
    a = np.zeros((3, 2, 2), complex)
    a[:, 0] = 2e-4 * np.array([[1, 0], [1j, 0.3], [-0.7, 0.2j]])
    np.testing.assert_allclose(
        model.predict(muf.Waves.from_arrays(1e9, a, a)).b.nominal[:, 0], a[:, 0] @ s.T, rtol=1e-4
    )
    with pytest.warns(muf.MufWarning, match=r"\|A11\| is .* outside the fitted range of -50.\d\d to -41.\d\d dBm"):
        tiny = model.predict(muf.Waves.from_arrays(1e9, a * 1e-3, a))
    np.testing.assert_allclose(tiny.b.nominal[:, 0], 1e-3 * a[:, 0] @ s.T, rtol=1e-4)


@pytest.mark.parametrize("declared", [0.0, 0.5, 1.0])
def test_noise_is_counted_once_whether_declared_or_not(declared):
    """The coefficients' stated variance is their real one, from the declared noise, the residuals or both."""
    drives, noise = np.arange(-40.0, -10), 2e-7
    exact = tickled(drives, below_db=30, phases=6)
    b = exact.b.nominal + noise * np.random.default_rng(5).normal(size=(*exact.b.shape, 2)) @ [1, 1j]
    with muf.settings(samples=0):
        model = muf.fit_x_parameters(replace(exact, b=muf.normal("noise", b, declared * noise)), group_by="level")
        ideal = muf.fit_x_parameters(replace(exact, b=muf.normal("all", exact.b.nominal, noise)), group_by="level")
    for name in ("XS11_21", "XT12_22", "XF12"):
        stated, expected = model[name].u(), ideal[name].budget()["all"]
        assert ((stated / expected) ** 2).mean() == pytest.approx(1, abs=0.2)
    share = (model["XS11_21"].budget("origin")["model fit"] ** 2 / model["XS11_21"].u() ** 2).mean()
    assert share == pytest.approx(1 - declared**2, abs=0.15)


def test_first_order_agrees_with_monte_carlo():
    exact = tickled(DRIVES[::3], below_db=25)
    with muf.settings(samples=2000):
        a, b = (muf.normal(name, wave.nominal, 2e-6) for name, wave in (("a", exact.a), ("b", exact.b)))
        model = muf.fit_x_parameters(replace(exact, a=a, b=b), group_by="level")
    for name in ("XF21", "XS21_21", "XT21_22", "XY2_21", "XI2", "A11"):
        np.testing.assert_allclose(model[name].u("monte-carlo"), model[name].u(), rtol=0.07)


def subset(waves, keep):
    fields = {name: getattr(waves, name).isel(state=keep) for name in ("a", "b", "v_dc", "i_dc")}
    return replace(waves, **fields)


@pytest.mark.parametrize(("states", "missing"), [([1, 2, 3, 4], "A21"), ([9, 10, 11, 12], "A22"), ([6, 8], "A12")])
def test_a_missing_tone_is_named(waves, states, missing):
    lacking = subset(waves, ~np.isin(np.arange(len(waves.freq_hz)) % 13, states))
    with pytest.raises(muf.InputError, match=f"level = -24.0 .* lacks a small tone on {missing}\\."):
        muf.fit_x_parameters(lacking, group_by="level")
    inputs = [name for name in ("A21", "A12", "A22") if name != missing]
    assert muf.fit_x_parameters(lacking, group_by="level", inputs=inputs).inputs == tuple(inputs)


def test_unequal_groups_shuffled_states_and_found_levels(waves, model):
    keep = np.random.default_rng(0).permutation(np.delete(np.arange(len(waves.freq_hz)), [1, 30, 35]))
    refitted = muf.fit_x_parameters(subset(waves, keep))
    np.testing.assert_allclose(
        refitted["XF21"].nominal / refitted["A11"].nominal, model["XF21"].nominal / model["A11"].nominal, rtol=1e-4
    )
    np.testing.assert_allclose(refitted["A11"].coords["a11_dbm"], 20 * np.log10(model["A11"].nominal) + 30, atol=0.01)


def test_several_fundamentals_and_a_reload(tmp_path):
    parts = [tickled(DRIVES[:6], freq_hz=freq_hz) for freq_hz in (2e9, 1e9)]
    a, b = (np.concatenate([getattr(part, name).nominal for part in parts]) for name in "ab")
    b[: len(b) // 2] *= 0.5
    waves = muf.Waves.from_arrays(np.concatenate([part.freq_hz for part in parts]), a, b)
    muf.save(muf.fit_x_parameters(waves), tmp_path / "model.nc")
    model = muf.load(tmp_path / "model.nc")
    with pytest.raises(muf.InputError, match=r"several fundamentals \(1 GHz, 2 GHz\)"):
        muf.simulate_chain([model], -20)
    low, high = (muf.simulate_chain([model], -20, freq_hz=freq_hz) for freq_hz in (1e9, 2e9))
    assert (low["gain_db"] - high["gain_db"]).nominal.item() == pytest.approx(20 * np.log10(2), abs=1e-3)
    assert "pae_pct" not in low
