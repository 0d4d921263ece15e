import os

import numpy as np
import pytest

import muf
from muf.io.files.atomic import staged


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_nested_values_keep_their_correlation(tmp_path):
    x = muf.normal("x", 1.0, 0.1)
    muf.save({"pair": (x, [2 * x]), "note": "text", "count": np.int64(3)}, tmp_path / "new" / "a.nc")
    reloaded = muf.load(tmp_path / "new" / "a.nc")
    assert (reloaded["note"], reloaded["count"]) == ("text", 3)
    assert muf.correlation(reloaded["pair"][1][0], x).item() == pytest.approx(1)


def test_a_failed_save_leaves_nothing(tmp_path):
    with pytest.raises(muf.InputError, match="cannot save a set"):
        muf.save({1}, tmp_path / "new" / "newer" / "a.nc")
    assert not list(tmp_path.iterdir())


def test_a_cut_file_is_refused(tmp_path):
    path = tmp_path / "a.nc"
    muf.save(muf.normal("x", 1.0, 0.1), path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(muf.InputError, match=r"a\.nc"):
        muf.load(path)


@pytest.mark.parametrize("held_open", ["b", "c"])
def test_files_move_in_all_or_none(tmp_path, monkeypatch, held_open):
    def replace(source, target, real=os.replace):
        if tmp_path / held_open in (source, target):
            raise PermissionError("in use by another program")
        real(source, target)

    def write_all(text, names):
        with staged(tmp_path) as scratch:
            for name in names:
                (scratch / name).write_text(text)

    write_all("old", "bc")
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(PermissionError):
        write_all("new", "abc")
    assert contents(tmp_path) == {"b": "old", "c": "old"}
