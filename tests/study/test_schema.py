import pytest
from support.synthetic import EVERYTHING, write

import muf
from muf.study.schema import read_study

STUDY = 'title = "All"\n[uncertainty]\nsamples = 0\n' + EVERYTHING.replace(
    "ereff = 1", 'ereff = 1\nswitch_terms = { forward = "f.s1p", reverse = "r.s1p" }'
)


def read_changed(folder, old, new):
    assert old in STUDY
    return read_study(write(folder / "study.toml", STUDY.replace(old, new, 1)))[0]


@pytest.mark.parametrize(
    ("key", "misspelt"),
    [
        ("title", "titel"),
        ("uncertainty", "uncertainties"),
        ("samples", "uncertainty.sample"),
        ("method", "calibration.metod"),
        ("ereff", "calibration.eref"),
        ("forward", "calibration.switch_terms.foward"),
        ("lines", "calibration.line"),
        ("length", "calibration.lines.thru.lenght"),
        ("estimate", "calibration.reflects.short.estimat"),
        ("reading_is", "calibration.power.readings_is"),
        ("reference", "calibration.phase.referense"),
        ("group_by", "model.amp.groupby"),
        ("drive_dbm", "circuit.stage.drive_db"),
    ],
)
def test_a_misspelt_key_suggests_the_right_one(tmp_path, key, misspelt):
    with pytest.raises(muf.InputError, match=rf"study\.toml: unknown key '{misspelt}'; did you mean '{key}'"):
        read_changed(tmp_path, key, misspelt.split(".")[-1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[dut.pad]\nmeasured", "[dut.both]\nmesured", "unknown key 'dut.both.mesured'; did you mean 'measured'"),
        ("length = 0", "length = { valu = 0 }", "lines.thru.length: unknown key 'valu'; did you mean 'value'"),
        ("length = 0", 'length = "3 GHz"', "lines.thru.length: found the unit 'GHz'"),
        ('reading_is = "incident"', "", "the key 'calibration.power.reading_is' is missing"),
        ('"incident"', '"input"', "expected 'incident' or 'absorbed'"),
        ('"multiline-trl"', '"unheard-of"\nwhat = 1', "calibration.method is 'unheard-of'.*multiline-trl"),
        ('"x-parameters"', '"unheard-of"\nwhat = 1', "model.amp.kind is 'unheard-of'.*x-parameters"),
        (', reverse = "r.s1p"', "", "both `forward` and `reverse`"),
        ("forward", "both", "switch_terms: unknown key 'both'"),
        ("samples = 0", "samples = 1", "uncertainty.samples is 1"),
        ("samples = 0", "samples = 2.5", "uncertainty.samples is 2.5"),
        ("samples = 0", "coverage = 95", "uncertainty.coverage is 95; expected less than 1"),
        ("noise = 1e-5", "noise = -1", "calibration.noise: found -1"),
        ("[dut.pad]", "[dut]", "dut.measured is 'pad.s2p'; expected a table"),
        ('"pad.s2p"', "[]", r"dut.pad.measured is \[\]"),
        ('"pad.s2p"', '"raw\\pad.s2p"', "not valid TOML.*line.*write / for each backslash"),
        ("dut.pad", "dut.calibration", "dut.calibration: this name is reserved"),
        ("circuit.stage", "circuit.Report", "circuit.Report: this name is reserved"),
        ("dut.pad", "dut.aux", "Windows reserves it"),
        ("dut.pad", "dut.amp", "model.amp: this name is also that of dut.amp"),
        ("dut.pad", "dut.STAGE", "circuit.stage: this name is also that of dut.STAGE"),
        ("dut.pad", "dut.tickled", "not valid TOML.*twice"),
        ("dut.pad", 'dut."../pad"', "this names files"),
        ("dut.pad", 'dut."amp.Budget"', "this names files"),
        ('data = "tickled"', 'data = "tickle"', "model.amp.data: .*did you mean 'tickled'"),
        ('["amp"]', '["amp", "anp"]', "circuit.stage.chain: .*did you mean 'amp'"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(muf.InputError, match=rf"study\.toml: .*{message}"):
        read_changed(tmp_path, old, new)


def test_defaults(tmp_path):
    study = read_changed(tmp_path, "samples = 0", "")
    assert (study.uncertainty.samples, study.uncertainty.seed, study.uncertainty.coverage) == (1000, 0, 0.95)
    assert study.calibration.plane == "thru-centre"
    assert study.circuit["stage"].drive_dbm == [-9, -7]


def test_samples_may_have_an_exponent(tmp_path):
    assert read_changed(tmp_path, "samples = 0", "samples = 1e5").uncertainty.samples == 100_000


def test_a_study_needs_something_to_do(tmp_path):
    with pytest.raises(muf.InputError, match="nothing to do"):
        read_study(write(tmp_path / "study.toml", 'title = "None"'))
