"""Every public function and class has a numpydoc docstring that names each parameter, and an example that runs."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest
import xarray as xr
from numpydoc.docscrape import NumpyDocString
from typer.testing import CliRunner

import calkits
import muf
from muf.cli import app

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (muf, calkits)
    for name in package.__all__
    if callable(getattr(package, name))
}
EXAMPLES = ("amplifier", "attenuator", "doherty", "yield")


def documented(function, *sections):
    parsed = NumpyDocString(inspect.getdoc(function) or "")
    entries = [entry for section in sections for entry in parsed[section] if entry.desc]
    return {name.strip(" *") for entry in entries for name in (entry.name or entry.type).split(",")}


def parameters(function):
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def methods(public):
    """Those that the manual names."""
    from test_public_surface import PINNED

    line = re.search(rf"^{re.escape(public)}: (.*)$", PINNED.read_text("utf-8"), re.MULTILINE)
    return [getattr(PUBLIC[public], name) for name in (line[1].split("; ") if line else ()) if name != "exists"]


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    """An example may read the files that `muf example NAME NAME` writes."""
    folder = tmp_path_factory.mktemp("examples")
    for name in EXAMPLES:
        assert CliRunner().invoke(app, ["example", name, str(folder / name)]).exit_code == 0
    return folder


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_described(name):
    public = PUBLIC[name]
    described = documented(public, "Parameters", "Other Parameters", "Attributes")
    if dataclasses.is_dataclass(public):
        assert {field.name for field in dataclasses.fields(public) if not field.name.startswith("_")} <= described
    elif inspect.isfunction(public):
        assert documented(public, "Parameters") == parameters(public)
        assert NumpyDocString(inspect.getdoc(public))["Returns"] or public.__annotations__["return"] is None
    for method in methods(name):
        assert inspect.getdoc(method) and documented(method, "Parameters") == parameters(method), method.__name__


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, example_files, monkeypatch):
    monkeypatch.chdir(example_files)
    assert ">>> " in (PUBLIC[name].__doc__ or "")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for holder in (PUBLIC[name], *methods(name)):
        names = {"muf": muf, "calkits": calkits, "np": np, "xr": xr}
        runner.run(doctest.DocTestParser().get_doctest(holder.__doc__ or "", names, name, None, 0))
    assert not runner.failures
