"""What a release promises: its stored files open, and pair with new results."""

import json
import re
import tarfile

import h5py
import numpy as np
import pytest
from frozen import freeze
from typer.testing import CliRunner

import muf
from muf.cli import app
from muf.io.netcdf import saved
from muf.io.netcdf.storage import FORMAT_VERSION


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    """The unpacked files of each format version."""
    folders = {}
    for path in freeze.HERE.glob("version-*.tar.xz"):
        folders[path.name.removesuffix(".tar.xz")] = folder = tmp_path_factory.mktemp("frozen")
        with tarfile.open(path) as archive:
            archive.extractall(folder, filter="data")
    return folders


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def stored(request, archives):
    return archives[f"version-{request.param}"]


def test_stored_files_give_the_figures_that_they_gave(stored):
    for file, expected in json.loads((stored / "expected.json").read_text("utf-8")).items():
        actual = freeze.figures(muf.load(stored / file))
        for name, figures in expected.items():
            np.testing.assert_allclose(actual[name], figures, rtol=1e-5, atol=1e-9, err_msg=f"{file}: {name}")


def test_stored_inputs_still_pair_with_new_ones(stored):
    with muf.settings(samples=4, seed=1):
        new = freeze.inputs()
    for name, old in muf.load(stored / "quantities.nc").items():
        assert (old - new[name]).u().max() < 1e-15 and abs((old - new[name]).samples).max() < 1e-15


def test_a_stored_run_still_gives_its_report(stored):
    assert CliRunner().invoke(app, ["report", str(stored / "run")], catch_exceptions=False).exit_code == 0
    assert "<h1>Frozen</h1>" in (stored / "run/report.html").read_text("utf-8")


def test_every_stored_kind_is_frozen_in_some_archive(archives):
    kinds = set()
    for path in (path for folder in archives.values() for path in folder.glob("*.nc")):
        with h5py.File(path) as file:
            kinds |= set(re.findall(r'"kind": "([^"]+)"', str(file.attrs["description"])))
    assert set(saved.stored_kinds()) <= kinds
