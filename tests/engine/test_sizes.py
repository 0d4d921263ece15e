"""Intervals of sizes, decibels and VSWR: in range, mapped onto each other, and one-sided near zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import muf
from muf.cli import app
from muf.cli.console import summary_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*standard uncertainties at")
U, Z = 0.001, stats.norm.ppf(0.975)
METHODS = ["linear", "monte-carlo"]


def ends(value, method="linear"):
    return np.array(value.interval(0.95, method))


def network_of(reflection):
    return muf.SParameters.from_arrays(np.arange(1, len(reflection) + 1) * 1e9, reflection, impedance=50)


def repeated(truth, repeats, seed=0):
    noise = np.random.default_rng(seed).normal(size=(repeats, len(truth), 2)) @ [1, 1j]
    return muf.from_repeats("repeats", truth + U * np.sqrt(repeats) * noise)


@pytest.mark.parametrize("repeats", [2, 3])
def test_few_repeats_give_intervals_that_are_in_range_and_map_onto_each_other(repeats):
    network = network_of(repeated(np.repeat([1, 3, 10, 40], 10) * U, repeats))
    size = ends(abs(network["S11"]), "monte-carlo")
    rows = network.table().query("part == 'db'")
    losses = muf.losses(network).table().set_index("quantity")[["low", "high"]]
    assert (size >= 0).all() and (size[0] == 0).any() and (size[0] > 0).any()
    assert_allclose(10 ** (rows[["low", "high"]].T / 20), size, rtol=1e-4)
    assert_allclose(10 ** (-losses.loc["return_loss1_db"].T[::-1] / 20), size, rtol=1e-4)
    assert_allclose(losses.loc["vswr1"].T, (1 + size) / (1 - size), rtol=1e-6)


@pytest.mark.parametrize("repeats", [None, 3])
@pytest.mark.parametrize("size", [0.2, 1, 2.5, 6])
def test_the_decibels_cover_at_every_size(size, repeats):
    truth = np.full(3000, size * U + 0j)
    with muf.settings(samples=199):
        noise = U * np.random.default_rng(1).normal(size=(len(truth), 2)) @ [1, 1j]
        level = 20 * np.log10(abs(repeated(truth, repeats) if repeats else muf.normal("z", truth + noise, U)))
    for method in METHODS:
        low, high = 10 ** (ends(level, method) / 20)
        assert np.mean((low <= size * U) & (size * U <= high)) >= 0.93


@pytest.mark.parametrize(
    "function",
    [
        lambda size: size,
        lambda size: -20 * np.log10(size) + 30,
        lambda size: 10 * np.log10(size * size),
        lambda size: -10 * np.log10(1 - size**2),
        lambda size: (1 + size) / (1 - size),
        lambda size: 2 / (1 - np.sqrt(size)) - 1,
    ],
)
@pytest.mark.parametrize("size", [0.0, 0.5, 5])
def test_a_function_of_a_size_has_the_sizes_interval(function, size):
    with muf.settings(samples=20_000), np.errstate(divide="ignore"):
        value = function(abs(muf.normal("z", 1j * size * U, U)))
        first_order = np.sort(function(U * np.array([(size - Z) * (size > 2 * Z), size + Z])))
        rice = stats.rice.ppf([0.025, 0.975], size, scale=U) * [size > 2 * Z, 1]
        assert_allclose(ends(value), first_order, rtol=1e-9, atol=1e-15)
        assert_allclose(ends(value, "monte-carlo"), np.sort(function(rice)), rtol=0.04, atol=1e-15)


def test_a_bound_takes_the_widest_direction_and_a_poor_phase_alone_gives_none():
    covariance = np.diag([0.2 * U, U]) ** 2
    assert_allclose(ends(abs(muf.from_covariance("z", 0.1 * U + 0j, covariance))), [0, (0.1 + Z) * U])
    assert_allclose(ends(abs(muf.from_covariance("z", 2 * U + 0j, covariance))), U * (2 + np.array([-0.2, 0.2]) * Z))


def test_a_ratio_of_two_sizes_is_not_taken_for_a_function_of_one():
    first, second = abs(muf.normal("z", np.full(2, 2 * U + 0j), U))
    ratio = (1 + first) / (1 - second)
    assert_allclose(ends(ratio), ratio.nominal.item() + np.array([-Z, Z]) * ratio.u().item())


@pytest.mark.parametrize("method", METHODS)
def test_a_vswr_whose_size_may_reach_one_has_no_upper_end(method):
    size = abs(muf.normal("z", 0.99 + 0j, 0.01))
    low = 0.99 - 0.01 * Z
    assert_allclose(ends((1 + size) / (1 - size), method), [(1 + low) / (1 - low), np.inf])


def test_near_zero_every_text_gives_a_bound_and_no_phase(tmp_path):
    with muf.settings(samples=0):
        network = network_of(muf.normal("z", [0.5 * U + 0j], U))
    reflection, losses = network["S11"][0], muf.losses(network)
    statement = "at most \N{MINUS SIGN}52.1 dB, a one-sided"  # -52.18 dB, rounded outwards
    assert (20 * np.log10(abs(reflection))).statement(unit="dB").startswith(statement)
    assert f"{losses['vswr1'][0]}; {losses['return_loss1_db'][0]}" == "at most 1.0050 (95%); at least 52.1 (95%)"
    assert f"{np.angle(reflection, deg=True)}" == "no phase" and "no phase" in np.angle(reflection).statement()
    table = network.table(details=True)
    assert table["one_sided"].tolist() == ["", "", "upper", "no phase"] and "one_sided" not in network.table()
    assert next(summary_rows(network, table, False))[-1] == "at most -52.1"
    muf.save(network, tmp_path / "load.nc")
    shown = CliRunner().invoke(app, ["show", str(tmp_path / "load.nc"), "S11"]).output
    assert "db: at most -52.1" in shown and "deg: no phase" in shown
    assert CliRunner().invoke(app, ["report", str(tmp_path)], catch_exceptions=False).exit_code == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert statement in page and ">no phase<" in page


def test_a_bound_lasts_through_stacking_selection_and_saving(tmp_path):
    size = abs(muf.normal("z", np.array([0.5, 6]) * U + 0j, U, dims="f"))
    muf.save(muf.stack([size.mean(), np.log(size)], "kind").T, tmp_path / "stack.nc")
    stored = muf.load(tmp_path / "stack.nc")
    for method in METHODS:
        assert_allclose(np.exp(ends(stored[1], method)), ends(size, method), rtol=1e-4)
        assert_allclose(ends(stored[0, 0], method), ends(size.mean(), method))


def test_a_circuits_return_loss_is_bounded_at_a_match():
    resistor = muf.Part("resistor", "in", "out", value=muf.normal("r", 0.1, 0.1))
    with muf.settings(samples=0), muf.engine.without_warnings():
        loss = muf.simulate({"R": resistor}, 0, freq_hz=1e9)["return_loss_db"]
    assert_allclose(ends(loss).ravel(), [-20 * np.log10((0.1 + 0.1 * Z) / 100.1), np.inf], rtol=1e-3)
