"""Files keep values, labels and all correlation."""

import subprocess
import sys

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import muf

RECIPE = """
noise = muf.normal("noise", [1 + 1j, 2, 3j], 0.1, coords={"f": [1e9, 2e9, 3e9]})
x = noise * muf.rectangular("gain", 1, 0.1, dof=5) + noise.mean() + muf.from_repeats("drift", [0.1, 0.3, 0.2])
"""


def test_x_minus_x_is_certain_across_processes(tmp_path):
    path = tmp_path / "x.nc"
    subprocess.run([sys.executable, "-c", f"import muf, sys{RECIPE}muf.save(x, sys.argv[1])", path], check=True)
    made = {"muf": muf}
    exec(RECIPE, made)
    loaded = muf.load(path)
    for difference in (loaded - muf.load(path), loaded - made["x"]):
        assert not difference.u().any()
        assert not difference.samples.any()
    for method in ("linear", "monte-carlo"):
        actual, expected = (
            muf.correlation(quantity, made["noise"], method, across="f") for quantity in (loaded, made["x"])
        )
        assert_allclose(actual, expected)
    assert loaded.mechanisms == made["x"].mechanisms


LABELS = {
    "strings": {"k": ["thru", "Ω line"], "note": ("k", ["", "x"])},
    "scalars": {"k": [1, 2], "name": "dut", "bias": 1.5, "on": True, "count": 3, "z": 50 + 1j},
    "bools": {"k": [True, False]},
    "complex": {"k": [1j, 2], "gamma": (("k", "m"), np.ones((2, 3)) * 1j)},
    "times": {"k": np.array(["2024-01-01", "2024-06-01"], "datetime64[ns]")},
    "odd names": {"bias (V)": ("k", [1.0, np.nan]), "a/b": ("m", [1, 2, 3])},
    "small types": {"k": np.array([1, 2], np.uint8), "m": np.array([1, 2, 3], np.float32)},
    "objects": {"k": np.array(["a", "b"], object), "order": ("m", np.array([1, 2, 3], object))},
    "mixed objects": {"k": np.array([1, "b"], object)},
    "bytes": {"k": np.array([b"a", b"bc"])},
}


@pytest.mark.parametrize("length", [2, 0])
@pytest.mark.parametrize("coords", LABELS.values(), ids=LABELS)
def test_coordinates_survive_and_xarray_opens_the_file(tmp_path, coords, length):
    with muf.settings(samples=5):
        x = muf.normal("x", np.ones((2, 3)), 0.1, dims=("k", "m"), coords=coords)[:length]
    muf.save(x, tmp_path / "x.nc")
    loaded = muf.load(tmp_path / "x.nc")
    xr.testing.assert_equal(loaded.samples, x.samples)
    xr.testing.assert_equal(loaded.u(), x.u())
    assert not (loaded - x).u().any()
    with xr.open_dataset(tmp_path / "x.nc", group="quantity_0", engine="h5netcdf") as opened:
        assert_array_equal(opened.load()["muf_nominal"][..., 0], x.nominal)


@pytest.mark.parametrize("dim", ["freq (Hz)", "a/b"])
def test_any_text_names_a_dimension(tmp_path, dim):
    x = muf.normal("x", [1, 2], 0.1, coords={dim: [3, 4]})
    muf.save(x, tmp_path / "x.nc")
    xr.testing.assert_equal(muf.load(tmp_path / "x.nc").samples, x.samples)


def test_exact_cancelled_and_unsampled_quantities_survive(tmp_path):
    x = muf.normal("x", [1, 2], 0.1)
    with muf.settings(samples=0):
        unsampled = muf.normal("y", 1j, 0.1)
    saved = {"exact": muf.Quantity(2), "cancelled": x - x, "unsampled": unsampled, "overlap": x + x[0]}
    muf.save(saved, tmp_path / "all.nc")
    for name, loaded in muf.load(tmp_path / "all.nc").items():
        assert loaded.sample_count == saved[name].sample_count
        xr.testing.assert_equal(loaded.u(), saved[name].u())
        assert not (loaded - saved[name]).u().any()


def test_a_file_remembers_its_seed_and_definitions(tmp_path):
    with muf.settings(seed=7):
        muf.save(muf.normal("x", 1, 0.1), tmp_path / "x.nc")
        with pytest.raises(muf.InputError, match="two definitions"):
            muf.load(tmp_path / "x.nc") - muf.normal("x", 1, 0.2)
    with pytest.raises(muf.InputError, match="different seeds"):
        muf.load(tmp_path / "x.nc") - muf.normal("x", 1, 0.1)


def test_newer_foreign_and_cut_files_are_refused(tmp_path):
    path = tmp_path / "x.nc"
    muf.save(muf.normal("x", 1, 0.1), path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["muf_format_version"] = 99
    with pytest.raises(muf.InputError, match="version 99 is newer"):
        muf.load(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(muf.InputError, match="not a whole result file"):
        muf.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(muf.InputError, match="not one that muf saved"):
        muf.load(path)


def test_a_damaged_file_is_refused_or_reads_the_same(tmp_path):
    with muf.settings(samples=400):
        x = muf.normal("x", np.arange(40.0), 0.1, coords={"f": np.arange(40) * 1e9}) * muf.normal("k", 1.0, 0.1)
    muf.save(x, tmp_path / "x.nc")
    whole, refused = (tmp_path / "x.nc").read_bytes(), 0
    text = whole.index(b'"count": 400') + 9
    parts = [array.tobytes()[80:120] for array in (x.nominal.values, x.coords["f"].values, x.samples.values)]
    for place in [text, *(whole.index(part) + 6 for part in parts), *range(len(whole) - 1, 20_000, -9973)]:
        (tmp_path / "bad.nc").write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            assert muf.load(tmp_path / "bad.nc").to_xarray().identical(x.to_xarray())
        except muf.InputError:
            refused += 1
    assert refused > 10
