"""Whole studies keep the ids and draws that they had in a release, so stored results stay correlated with new ones."""

import json
import tarfile

import pytest
from frozen import freeze_studies


def frozen_studies():
    for path in sorted(freeze_studies.HERE.glob("studies-*.tar.xz")):
        with tarfile.open(path) as archive:
            files = sorted(name for name in archive.getnames() if name.endswith("/study.toml"))
        yield from (pytest.param(path, file, id=f"{path.name}:{file.split('/')[-2]}") for file in files)


@pytest.mark.parametrize(("path", "file"), list(frozen_studies()))
def test_a_study_keeps_its_mechanisms_and_their_draws(path, file, tmp_path):
    with tarfile.open(path) as archive:
        archive.extractall(tmp_path, filter="data")
    study = tmp_path / file
    expected = json.loads(study.with_name("expected.json").read_text("utf-8"))
    mechanisms, run = freeze_studies.mechanisms_of(study)
    pinned = expected["mechanisms"]
    # The id of a fit's own error follows the fit's last digits, so it holds only on a processor that rounds alike.
    comparable = expected["arithmetic"] == freeze_studies.arithmetic()
    if not comparable and study.parent.name.startswith("model-"):
        pytest.skip("this processor rounds differently from the one that froze these fits")
    fits = set() if comparable else {identity for identity in (*pinned, *mechanisms) if identity.startswith("fit:")}
    assert pinned and set(mechanisms) - fits == set(pinned) - fits
    for identity in set(pinned) - fits:
        *description, draws = pinned[identity]
        assert mechanisms[identity] == [*description, pytest.approx(draws, rel=1e-12)]
    if not fits:
        assert freeze_studies.first_samples(run) == pytest.approx(expected["first samples"], rel=1e-5, abs=1e-9)
