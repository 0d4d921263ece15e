import shutil
import warnings

import numpy as np
import pytest
import skrf
from support.figures import measured
from support.foreign_files import HOME, LENGTH, WIDTH, S, nist
from support.synthetic import GHZ, write_s2p, write_w2p

import muf


def changed(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    return path


@pytest.mark.filterwarnings("ignore:combining quantities of 10 and 100")
def test_nists_own_file(data, tmp_path):
    moved = shutil.copytree(data / "nist_files" / "meas_wr15", tmp_path / "elsewhere é")
    (path,) = moved.glob("*.meas")
    network = muf.read(path)
    nominal, *copies = (skrf.Network(file).s for file in sorted(moved.glob("*/Covariance/*.s2p")))
    steps = np.array(copies) - nominal
    rss = np.sqrt(np.stack([steps.real**2, steps.imag**2], -1).sum(axis=0))
    measured(".meas: u against the root sum of squares", np.abs(network.s.u().values - rss).max(), 1e-15)
    assert [mechanism.name for mechanism in network.s.mechanisms][:2] == ["WR15_Width", "WR15_Height"]
    assert network.s.sample_count == 100
    np.testing.assert_array_equal(network.s.samples[9], skrf.Network(next(moved.glob("*/Monte*/*_10.s2p"))).s)

    muf.save(network, tmp_path / "again.meas", samples=10)
    again = muf.load(tmp_path / "again.meas")
    assert again.s.mechanisms == network.s.mechanisms
    measured(".meas: u of the difference after a write and reread", (again.s - network.s).u().max().item(), 1e-15)
    np.testing.assert_array_equal(again.s.samples, network.s.samples[:10])


@pytest.mark.parametrize("sampled", [True, False])
def test_files_of_one_kit_are_correlated(tmp_path, sampled):
    first, second = (
        muf.read(nist(tmp_path / name, name, gain, sampled=sampled)) for name, gain in (("a", 1), ("b", 2))
    )
    np.testing.assert_allclose(first.s.real.u(), np.hypot(WIDTH.real, LENGTH.real), rtol=1e-9)
    for method in ("linear", "monte-carlo"):
        assert first.s.u(method).min() > 1e-4
        assert (2 * first.s - second.s).u(method).max() < 1e-12


def test_our_draws_are_never_paired_with_nists(tmp_path):
    with_samples, without = nist(tmp_path, "a"), muf.read(nist(tmp_path, "b", sampled=False))
    with pytest.raises(muf.InputError, match="draw"), warnings.catch_warnings(action="ignore"):
        muf.read(with_samples).s - without.s
    assert (muf.read(with_samples, draw=True).s - without.s).u("monte-carlo").max() < 1e-12


def test_samples_alone_give_the_first_order_uncertainty(tmp_path):
    with pytest.warns(muf.MufWarning, match="no perturbed values"):
        network = muf.read(nist(tmp_path, perturbed=False))
    np.testing.assert_allclose(network.s.u(), network.s.u("monte-carlo"), rtol=1e-9)
    assert not muf.read(nist(tmp_path, "b", perturbed=False, sampled=False)).s.mechanisms


def test_noise_and_scatter_add_to_the_files_own_uncertainty(tmp_path):
    paths, u_of_file = [nist(tmp_path, "a"), nist(tmp_path, "b", 1.1)], np.hypot(WIDTH.real, LENGTH.real)
    with muf.settings(samples=12):
        noisy, repeated = muf.read(paths[0], noise=0.02), muf.read(paths)
    np.testing.assert_allclose(noisy.s.real.u(), np.hypot(u_of_file, 0.02), rtol=1e-6)
    np.testing.assert_allclose(repeated.s.real.u(), np.hypot(1.05 * u_of_file, 0.05 * S.real), rtol=1e-6)


def test_files_of_waves(tmp_path):
    a = np.broadcast_to(2 * np.eye(2) + 0j, S.shape)
    path = nist(tmp_path, put=lambda file, s: write_w2p(file, a, s @ a), suffix="w2p")
    u_of_file = np.hypot(WIDTH.real, LENGTH.real)
    np.testing.assert_allclose(muf.read(path)["S21"].real.u(), u_of_file[:, 1, 0], rtol=1e-9)
    np.testing.assert_allclose(
        muf.read(path, scale="peak-volts")["B21"].real.u()[::2], 0.2 * u_of_file[:, 1, 0], rtol=1e-9
    )


@pytest.mark.parametrize("shared", [False, True])
def test_a_result_of_ours_keeps_everything(tmp_path, monkeypatch, shared):
    with muf.settings(samples=5, seed=7):
        repeats = [write_s2p(tmp_path / f"{at}.s2p", S + at * WIDTH + at**2 * LENGTH) for at in range(3)]
        s = muf.read(repeats).s * muf.rectangular("gain <&>", 1, 0.1) + muf.read(repeats[0], noise=0.01).s
    ours = muf.SParameters.from_arrays(GHZ * 1e9, s, impedance=[50, 30 + 5j])
    if shared:
        monkeypatch.setattr("muf.io.exchange.perturbed._MOST_COPIES", 10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        muf.save(ours, tmp_path / "out" / "a.meas")
    assert ["share copies" in str(warning.message) for warning in caught] == [True] * shared
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    reloaded = muf.load(moved / "a.meas")
    assert (reloaded.reference, set(reloaded.s.mechanisms)) == (ours.reference, set(ours.s.mechanisms))
    assert (reloaded.s - ours.s).u().max() < 1e-12
    assert (reloaded.s - ours.s).u("monte-carlo").max() == 0
    steps = np.array([skrf.Network(file).s for file in moved.glob("*/Covariance/*")]) - ours.s.nominal.values
    assert len(steps) == 3 + (2 if shared else 2 * S.size)
    np.testing.assert_allclose(np.sqrt((steps.imag**2).sum(axis=0)), ours.s.imag.u(), rtol=1e-9)


@pytest.mark.parametrize("home", [".", r"c:/LAB\run 1", "x/.."])
def test_relative_and_mixed_paths(tmp_path, home):
    path = nist(tmp_path, home=home)
    (tmp_path / "a_Support").rename(tmp_path / "A_support")
    assert muf.read(path).s.sample_count == 12


def test_a_stale_file_name_is_told(tmp_path):
    with pytest.warns(muf.MufWarning, match="is read in its place"):
        assert muf.read(nist(tmp_path, home=r"D:\Old")).s.sample_count == 12


@pytest.mark.parametrize("written", [r"C:\Lab\other.s2p", r"..\other.s2p", "absolute", "link"])
def test_other_folders_are_read_only_when_allowed(tmp_path, written):
    other, path = write_s2p(tmp_path / "other.s2p", S), nist(tmp_path / "run")
    if written == "link":
        (tmp_path / "run" / "link").symlink_to(other)
    changed(path, rf"{HOME}\a_Support\MeasSParams0.s2p", str(other) if written == "absolute" else written)
    with pytest.raises(muf.InputError, match="outside its own folder"):
        muf.read(path)
    np.testing.assert_array_equal(muf.read(path, outside=tmp_path).s.nominal, S)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<Corr", '<!DOCTYPE a [<!ENTITY b "c">]>\n<Corr', "line 2: found a DOCTYPE"),
        ("label", "&b;", "undefined entity"),
        ("<Controls>", "<a>" * 100, "levels of nesting"),
        ("</CorrectedMeasurement>", "", "cut short"),
        ('Count="12"', 'Count="13"', "has 12 items, but its Count is 13"),
        ("MeasSParams0.s2p", "gone.s2p", "there is no .*gone.s2p"),
        (r"a_Support\MeasSParams0.s2p", "a.meas", "is a .meas file; expected Touchstone"),
        (r"a_Support\PerturbedSParams1.s2p", "short.s2p", "not on the frequencies"),
        ("</Controls>", '</Controls><Muf Notes="[1]" />', "notes in this file are damaged"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    write_s2p(tmp_path / "short.s2p", S[:2], GHZ[:2])
    with pytest.raises(muf.InputError, match=rf"a\.meas.*{message}"):
        muf.read(changed(nist(tmp_path), old, new))


def test_an_identity_is_a_windows_path(tmp_path):
    first, second = nist(tmp_path, "a"), changed(nist(tmp_path, "b", 2), r"C:\Kit\Width", r"c:/kit\Models\..\WIDTH")
    assert (2 * muf.read(first).s - muf.read(second).s).u().max() < 1e-12
    muf.save(muf.read(first), tmp_path / "a.nc")
    muf.save(muf.load(tmp_path / "a.nc"), tmp_path / "again.meas")
    assert r'"C:\Kit\Width.parameter"' in (tmp_path / "again.meas").read_text()
