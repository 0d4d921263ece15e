"""What a release promises: its stored files open, and its names, arguments, flags and keys stay."""

import inspect
import json
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import typer
from frozen import freeze
from typer.testing import CliRunner

import calkits
import muf
from muf.cli import app
from muf.engine.storage import FORMAT_VERSION
from muf.io import saved
from muf.study.schema import Study

PINNED = Path(__file__).with_name("public.txt")


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("frozen")
    with tarfile.open(freeze.HERE / f"version-{request.param}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_stored_files_give_the_figures_that_they_gave(stored):
    for file, expected in json.loads((stored / "expected.json").read_text("utf-8")).items():
        found = freeze.figures(muf.load(stored / file))
        for name, figures in expected.items():
            np.testing.assert_allclose(found[name], figures, rtol=1e-5, atol=1e-9, err_msg=f"{file}: {name}")


def test_stored_inputs_still_pair_with_new_ones(stored):
    with muf.settings(samples=4, seed=1):
        new = freeze.inputs()
    for name, old in muf.load(stored / "quantities.nc").items():
        assert (old - new[name]).u().max() < 1e-15 and abs((old - new[name]).samples).max() < 1e-15


def test_a_stored_run_still_gives_its_report(stored):
    assert CliRunner().invoke(app, ["report", str(stored / "run")], catch_exceptions=False).exit_code == 0
    assert "<h1>Frozen</h1>" in (stored / "run/report.html").read_text("utf-8")


def test_every_stored_kind_is_frozen(stored):
    kinds = set()
    for path in stored.glob("*.nc"):
        with h5py.File(path) as file:
            kinds |= set(re.findall(r'"kind": "([^"]+)"', str(file.attrs["description"])))
    assert set(saved._KINDS) <= kinds


def signature(name, function):
    arguments = [one for one in inspect.signature(function).parameters.values() if not one.name.startswith("_")]
    plain = [one.replace(annotation=one.empty) for one in arguments if one.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def python_names():
    """Of a class, the methods that the manual names, and what users make it from."""
    manual = "".join(page.read_text("utf-8") for page in (PINNED.parents[1] / "docs").glob("*.md"))
    for package in (muf, calkits):
        for name in package.__all__:
            value, full = getattr(package, name), f"{package.__name__}.{name}"
            yield signature(full, value) if inspect.isfunction(value) or name in MADE_BY_USERS else full
            for member, function in inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ():
                if not member.startswith("_") and re.search(rf"[.`]{member}[(`]", manual):
                    yield signature(f"{full}.{member}", function)


MADE_BY_USERS = ("Bench", "Comb", "Device", "Joint", "Limit", "Line", "Part", "Receivers", "Reflect", "Standard")


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield " ".join(["muf", name, *(one.opts[0] for one in command.params)])


def study_keys():
    schema = Study.model_json_schema()
    for table in (schema, *schema["$defs"].values()):
        if keys := table.get("properties"):
            yield f"keys of {table['title']}: {' '.join(keys)}"


def surface():
    return [*python_names(), *commands(), *study_keys()]


def test_the_public_surface_is_the_pinned_one():
    """A release may add to it. To pin that: `python -m test_promises` in tests/, and check that nothing was lost."""
    assert surface() == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")
