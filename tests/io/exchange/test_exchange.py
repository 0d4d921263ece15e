"""Exchange with scikit-rf, uncertainties, xarray and pandas; and display in a notebook."""

import html
import io
import pickle

import numpy as np
import pytest
import skrf
import uncertainties
import xarray as xr
from matplotlib.figure import Figure
from skrf.networkSet import NetworkSet
from support.synthetic import EVERYTHING, GHZ, random_complex, write_s2p, write_study
from uncertainties import ufloat, umath, unumpy

import muf

MARKUP = "_<script>$\\frac$ & \x1b[31m"
Z95 = 1.959963984540054


@pytest.fixture(autouse=True)
def few_samples():
    with muf.settings(samples=200):
        yield


@pytest.fixture
def ax():
    return Figure().subplots()


def network(seed, ports=2, **options):
    return skrf.Network(f=GHZ, f_unit="GHz", s=0.3 * random_complex(seed, 4, ports, ports), **options)


def sweep(name="noise", u=0.01):
    return muf.normal(name, xr.DataArray([1.0, 2.0, 4.0], {"freq_hz": [1e9, 2e9, 3e9]}), u)


@pytest.mark.parametrize("ohms", [50, [25, 75, 50], [50 + 10j, 30 - 5j, 50]])
def test_a_network_goes_there_and_back(ohms):
    given = network(0, 3, z0=ohms)
    back = muf.to_skrf(muf.from_skrf(given))
    for name in ("f", "s", "z0"):
        np.testing.assert_array_equal(getattr(back, name), getattr(given, name))


@pytest.mark.parametrize("definition", ["power", "pseudo", "traveling"])
def test_any_wave_definition_is_the_same_device(definition):
    given = network(1, z0=[40 + 20j, 60 - 10j], s_def=definition)
    np.testing.assert_allclose(muf.to_skrf(muf.from_skrf(given)).z, given.z, rtol=1e-10)
    given.renormalize(50)
    at_50_ohm = muf.renormalise(muf.from_skrf(network(1, z0=[40 + 20j, 60 - 10j], s_def=definition)), 50)
    np.testing.assert_allclose(at_50_ohm.s.nominal, given.s, atol=1e-10)


def test_a_set_is_repeats():
    repeats = NetworkSet([network(seed) for seed in range(5)])
    mean, s = muf.from_skrf(repeats).s, np.array([repeat.s for repeat in repeats])
    np.testing.assert_allclose(mean.nominal, repeats.mean_s.s)
    np.testing.assert_allclose(mean.u().sel(part="im"), s.imag.std(axis=0, ddof=1) / 5**0.5)
    np.testing.assert_allclose(mean.dof(), 4)


def test_a_network_has_the_noise_of_its_file(tmp_path):
    path = write_s2p(tmp_path / "a.s2p", network(2).s)
    difference = muf.from_skrf(skrf.Network(path), noise=0.01).s - muf.read(path, noise=0.01).s
    assert difference.u().max() == 0


def test_sets_of_samples_combine_member_by_member():
    noisy = muf.from_skrf(network(3), noise=0.01)
    both = muf.cascade(noisy, noisy)
    for member, expected in zip(muf.to_skrf(noisy, samples=5), muf.to_skrf(both, samples=5), strict=True):
        np.testing.assert_allclose((member**member).s, expected.s, atol=1e-12)
    with pytest.raises(muf.InputError, match="far too small"):
        muf.from_skrf(muf.to_skrf(noisy, samples=5))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: "a.s2p", "found str"),
        (list, "no networks"),
        (lambda: [network(0), network(1, z0=75)], "one reference impedance"),
        (lambda: [network(0), network(1, 1)], "number of ports"),
        (lambda: network(0, z0=np.outer(GHZ, [50, 50])), "changes with frequency"),
    ],
)
def test_networks_that_do_not_fit(given, message):
    with pytest.raises(muf.InputError, match=message):
        muf.from_skrf(given())


def test_ufloats_keep_their_correlation_between_calls():
    x, y = ufloat(2, 0.1, "x"), ufloat(3, 0.2)
    given = [x * y, umath.sin(x), 5.0]
    first, second = muf.from_uncertainties("a", given[0]), muf.from_uncertainties("b", given[1:])
    expected = np.array(uncertainties.covariance_matrix(given[:2]))
    assert muf.covariance(first, second[0]).item() == pytest.approx(expected[0, 1], rel=1e-12)
    np.testing.assert_allclose(second.u(), [expected[1, 1] ** 0.5, 0])
    drawn = muf.correlation(first, second[0], "monte-carlo").item()
    assert drawn == pytest.approx(expected[0, 1] / np.sqrt(expected[0, 0] * expected[1, 1]), abs=0.15)
    assert first.budget()["x"] == pytest.approx(0.3)
    assert (muf.to_uncertainties(2 * first) - 2 * given[0]).std_dev < 1e-9


def test_a_covariance_matrix_comes_in_whole():
    factor = np.random.default_rng(0).normal(size=(6, 6))
    imported = muf.from_uncertainties("v", uncertainties.correlated_values(np.arange(6.0), factor @ factor.T))
    np.testing.assert_allclose(muf.covariance(imported), factor @ factor.T, atol=1e-12)


def test_independent_ufloats_of_equal_values_stay_independent():
    first, other = (muf.from_uncertainties("v", unumpy.uarray([1, 2, 3] * 3, 0.1)) for _ in range(2))
    assert (first - other).sum().u().item() == pytest.approx(0.1 * 18**0.5)


def test_quantities_go_out_with_their_correlation():
    scale = muf.rectangular("scale", 1.0, half_width=0.1)
    value = sweep() * scale
    out = muf.to_uncertainties(value)
    shared = 0.1**2 / 3
    expected = shared * np.outer([1, 2, 4], [1, 2, 4]) + 1e-4 * np.eye(3)
    np.testing.assert_allclose(uncertainties.covariance_matrix(out), expected, rtol=1e-6)
    again = pickle.loads(pickle.dumps(muf.to_uncertainties(scale)))
    assert (out[2] / again).std_dev == pytest.approx(0.01, rel=1e-6)


def test_what_goes_out_comes_back_with_its_mechanisms():
    value = muf.rectangular("r", 1 + 2j, half_width=0.1) * muf.from_repeats("a", [1.0, 1.2, 0.9])
    re, im = muf.to_uncertainties(value)
    back = muf.from_uncertainties("back", [re, im])
    assert set(back.mechanisms) == set(value.mechanisms)
    np.testing.assert_allclose(back.dof(), value.dof())
    assert (back[1] - value.imag).u() < 1e-9


def test_ufloats_that_do_not_fit():
    x = ufloat(1, 0.1)
    muf.from_uncertainties("x", x)
    x.std_dev = 0.2
    for given, message in ((x, "has changed"), (["1"], "found str"), (ufloat(1, np.nan), "finite")):
        with pytest.raises(muf.InputError, match=message):
            muf.from_uncertainties("x", given)


def test_xarray_and_pandas_hold_the_statistics():
    with muf.settings(samples=0):
        value = muf.normal("z", xr.DataArray([1 + 2j, 3 + 4j], {"freq_hz": [1e9, 2e9]}), 0.1)
    data, table = value.to_xarray(), value.table()
    assert data["high"].sel(freq_hz=2e9, part="im") == pytest.approx(4 + 0.1 * Z95)
    rows = table[["freq_hz", "part", "nominal"]].values.tolist()
    assert rows == [[1e9, "re", 1], [1e9, "im", 2], [2e9, "re", 3], [2e9, "im", 4]]
    assert table["u_mc"].isna().all()
    budget = (muf.normal("a", 1, 3.0) + muf.normal("b", 1, 4.0)).budget().table()
    np.testing.assert_allclose(budget[["u", "share"]], [[3, 0.36], [4, 0.64]], rtol=1e-6)


def test_a_plot_shows_the_value_and_its_interval(ax):
    assert sweep().plot(ax, color="red") is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1e9, 1], [2e9, 2], [3e9, 4]])
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 2e9, 1]), [2 - 0.01 * Z95, 2 + 0.01 * Z95])


def test_budget_plots_show_the_contributions(ax):
    value = sweep("a", 0.3) + muf.normal("b", 0, 0.4)
    value[0].budget().plot(ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a", "combined"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0.4, 0.3, 0.5], rtol=1e-6)
    curves = value.budget().plot(ax=Figure().subplots()).lines
    np.testing.assert_allclose([line.get_ydata() for line in curves], np.outer([0.4, 0.3, 0.5], [1, 1, 1]), rtol=1e-6)


def test_the_users_text_stays_text_in_notebooks_and_plots():
    value = muf.normal(MARKUP, xr.DataArray([[1.0, 2.0]] * 2, {MARKUP: [MARKUP, "b"], "x": [MARKUP, "$"]}), 0.1)
    for shown in (value, value.budget()):
        assert "<script" not in shown._repr_html_()
        assert "<script>$\\frac$ & \\x1b" in html.unescape(shown._repr_html_())
    for drawn in (value, value[0].budget(), value[0, 0].budget()):
        figure = drawn.plot(ax=Figure().subplots()).figure
        figure.savefig(picture := io.StringIO(), format="svg")  # as a formula, the label would not parse
        assert "frac" in picture.getvalue()


@pytest.mark.slow
def test_every_result_of_a_study_shows_and_plots(tmp_path):
    run = muf.run_study(write_study(tmp_path, EVERYTHING), samples=0)
    for name, result in run.results.items():
        assert result.names[0] in result._repr_html_()
        assert result.plot(ax=Figure().subplots()).lines, name
        assert name in run._repr_html_()
    gain = run["amp"].plot(ax=Figure().subplots(), names="XF21").lines[0]
    np.testing.assert_array_equal(gain.get_xdata(), [-12, -10, -8, -6, -4])
    np.testing.assert_allclose(gain.get_ydata(), 20 * np.log10(abs(run["amp"]["XF21"].nominal)))
    assert "0.5000" in run["pad"]._repr_html_()
