import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from support.figures import measured
from support.foreign_files import DRIVES, HEAD, WAVES, XF, XS, XT, XY, block
from support.synthetic import random_complex, write

import muf
from muf.io.parsing.mdif import read_blocks


def states(size=1e-3, count=6, drive=0.02, seed=3):
    a = size * random_complex(seed, count, 2, 2)
    a[:, 0, 0] = drive * np.exp(1j * np.arange(count))
    return a


def by_the_definition(a):
    """B = FB P^k + sum of S P^(k - l) A + T P^(k + l) conj(A), with A11 left out of the sum."""
    flat, k = a.reshape(len(a), 4), np.array([1, 1, 2, 2])
    drive = np.abs(flat[:, :1])
    turn = flat[:, :1] / drive
    small = (flat * turn**-k)[:, 1:]
    b = (XF * drive + small @ XS[:, 1:].T + small.conj() @ XT[:, 1:].T) * turn**k
    return b.reshape(a.shape), 0.1 + drive[:, 0] + (small @ XY[1:]).real


def predicted(model, a):
    return model.predict(muf.Waves.from_arrays(1e9, a, a))


@pytest.mark.parametrize("load", ["", "VAR GM_2_1(real) = 0.5\nVAR GP_2_1(real) = 90\n"])
def test_a_file_gives_the_waves_of_the_definition(tmp_path, load):
    model = muf.load(write(tmp_path / "a.txt", HEAD, block(load + "VAR VDC_2(real) = 5", gamma=0.5j * bool(load))))
    prediction, (b, current) = predicted(model, states()), by_the_definition(states())
    np.testing.assert_allclose(prediction.b.nominal, b, atol=1e-14)
    np.testing.assert_allclose(prediction["i2_dc"].nominal, current, atol=1e-14)
    np.testing.assert_allclose(prediction["v2_dc"].nominal, 5)


def test_a_table_of_loads(tmp_path):
    loads = [0, *(size * np.exp(1j * np.pi / 3 * turn) for size in (0.3, 0.6) for turn in range(6))]
    swept = "VAR VDC_2(real) = 5\nVAR GX_2_1(real) = {0.real}\nVAR GY_2_1(real) = {0.imag}"
    path = write(tmp_path / "a.xnp", HEAD, *(block(swept.format(load), gamma=load) for load in loads))
    with pytest.warns(muf.MufWarning, match="load-dependent model"):
        model = muf.load(path)
    a = states(1e-4)
    a[:, 0, 1] = 0.02 * np.exp(2j * np.arange(6))
    np.testing.assert_allclose(predicted(model, a).b.nominal, by_the_definition(a)[0], atol=1e-9)
    assert isinstance(muf.load(path, at={"GX_2_1": 0.3, "GY_2_1": 0}), muf.XParameters)

    muf.save(model, tmp_path / "b.xnp", loads=[0.2 - 0.1j, 0.1j], samples=False)
    ours = read_blocks((tmp_path / "b.xnp").read_text(), tmp_path)[2]
    (exact,) = read_blocks(block(gamma=0.2 - 0.1j), tmp_path)
    assert (ours.variables["GX_2_1"], ours.variables["GY_2_1"]) == (0.2, -0.1)
    for title in (column for column in exact.columns if not re.fullmatch(r"[STX].*_1_1", column)):
        np.testing.assert_allclose(ours.columns[title], exact.columns[title], atol=1e-6, err_msg=title)
    with pytest.warns(muf.MufWarning, match="outside the fitted region"):
        muf.save(model, tmp_path / "b.xnp", loads=[0.9], samples=False)


def test_biases(tmp_path):
    path = write(tmp_path / "a.xnp", HEAD, block(), block("VAR VDC_2(real) = 3", gain=0.5))
    muf.save(muf.load(path), tmp_path / "b.xnp")
    model = muf.load(tmp_path / "b.xnp")
    np.testing.assert_allclose(model.at(VDC_2=3)["XF21"].nominal, 2 * DRIVES)
    with pytest.raises(muf.InputError, match="several biases"):
        model.device(1e9)


def test_what_is_written(tmp_path):
    muf.save(muf.load(write(tmp_path / "a.xnp", HEAD, block())), tmp_path / "b.xnp")
    theirs, ours = (read_blocks((tmp_path / name).read_text(), tmp_path) for name in ("a.xnp", "b.xnp"))
    assert [(section.name, section.variables, set(section.types.items())) for section in ours] == [
        (section.name, section.variables, set(section.types.items())) for section in theirs
    ]
    drive_column = {f"S_{wave}_1_1": XF[at] for at, wave in enumerate(WAVES)} | {"XY_2_1_1": 1}
    drive_column |= {f"T_{wave}_1_1": 0 for wave in WAVES}
    for title, values in ours[2].columns.items():
        np.testing.assert_allclose(values, drive_column.get(title, theirs[2].columns[title]), atol=1e-12, err_msg=title)


def test_a_stack_from_another_program(tmp_path):
    outer = "VAR MCindx(int) = {}\nVAR CVindx(int) = {}\nVAR VDC_2(real) = 5"
    stack = {(0, 0): 1, (0, 1): 1.03, (0, 2): 0.96, (1, 0): 1.1, (2, 0): 0.9, (3, 0): 1}
    model = muf.load(
        write(tmp_path / "a.xnp", HEAD, *(block(outer.format(*key), factor) for key, factor in stack.items()))
    )
    np.testing.assert_allclose(model["XF21"].real.u(), 0.05 * 4 * DRIVES, rtol=1e-6)
    np.testing.assert_allclose(model["XF21"].real.u("monte-carlo"), 0.1 * 4 * DRIVES, rtol=1e-6)


@pytest.mark.slow
def test_a_fitted_amplifier_reaches_a_study_through_a_file(data, tmp_path):
    with muf.settings(samples=20), warnings.catch_warnings(action="ignore"):
        model = muf.run_study(data / "nvna_amplifier" / "study.toml", samples=20).results["amp"]
        with pytest.warns(muf.MufWarning, match='cannot hold "model form"'):
            muf.save(model, tmp_path / "a.xnp", samples=True)
        model = replace(model, model_error=None)
        ours, theirs = (
            muf.simulate_chain([stage, stage], [-19, -10])["pout_dbm"]
            for stage in (model, muf.load(tmp_path / "a.xnp"))
        )
    measured("two stages through a stacked .xnp: pout_dbm", abs(ours - theirs).nominal.max().item(), 1e-10)
    for method in ("linear", "monte-carlo"):
        np.testing.assert_allclose(theirs.u(method), ours.u(method), rtol=1e-6)


@pytest.mark.slow
def test_our_stack_is_the_same_model(tmp_path):
    a = np.concatenate([states(count=9, drive=drive) for drive in DRIVES])
    b, current = by_the_definition(a)
    with muf.settings(samples=4, seed=2):
        volts = muf.normal("supply voltage", 5.0, 0.1) * np.ones((len(a), 2))
        waves = muf.Waves.from_arrays(
            1e9,
            a * muf.normal("drive", 1.0, 0.01),
            muf.normal("noise", b, 1e-6),
            volts,
            np.c_[current, current],
            labels={"level": DRIVES.repeat(9)},
        )
        model = muf.fit_x_parameters(waves, group_by="level")
    with pytest.warns(muf.MufWarning) as caught:
        muf.save(model, tmp_path / "a.xnp")
    assert [warning for warning in caught if "nominal values alone" in str(warning.message)]
    with warnings.catch_warnings(action="ignore"):
        muf.save(model, tmp_path / "a.xnp", samples=True)
    reloaded = muf.load(tmp_path / "a.xnp")
    assert reloaded.reference == model.reference
    for name in ("XF21", "XT22_21", "XY2_12", "A11", "v2_dc"):
        ours, theirs = (version[name].drop_vars(["level", "a11_dbm"]) for version in (reloaded, model))
        for method in ("linear", "monte-carlo"):
            assert (ours - theirs).u(method).max() < 1e-6 * theirs.u(method).max() + 1e-13, name


def test_cardiff_coefficients_give_the_models_waves(tmp_path):
    a = np.zeros((2, 40, 1, 2), complex)
    a[..., 0, 0], a[..., 0, 1] = [[0.1], [0.2]], 0.1 * random_complex(0, 2, 40)
    a = a.reshape(-1, 1, 2)
    load = a[..., 1:]
    b = 3 * a[..., :1] + (0.2j * load + 0.4 * load.conj() ** 2 - np.abs(load) ** 2) * [0.5, 1]
    with muf.settings(samples=0), warnings.catch_warnings(action="ignore"):
        muf.save(muf.fit_cardiff(muf.Waves.from_arrays(1e9, a, b), order=2), tmp_path / "a.mdf")
    blocks = {section.name: section.columns for section in read_blocks((tmp_path / "a.mdf").read_text(), tmp_path)}
    terms, table, load = blocks["CardiffTerms"], blocks["CardiffData"], load.reshape(2, 40)
    summed = sum(
        table[f"K_2_1_{label}"][:, None] * np.abs(load) ** m * np.exp(1j * n * np.angle(load))
        for label, m, n in zip(terms["Term"], terms["m_2_1"], terms["n_2_1"], strict=True)
    )
    np.testing.assert_allclose(summed.ravel(), b[:, 0, 1], atol=1e-10)
    np.testing.assert_allclose(table["AN_1_1"], [0.1, 0.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("BEGIN PHDModelData\n% x(real)\n1\nEND\n", "older PHDModelData"),
        (HEAD, "cut short"),
        (HEAD.replace("2.0 2 1", "2.0 2 2") + block(), "2 fundamentals"),
        (HEAD + block(""), "no real VDC_2"),
        (HEAD + block().replace("T_2_2_2_2(", "T_2_2_2_3("), "beyond its 2 ports and 2 harmonics"),
        (HEAD + block() + block(), "AN_1_1 is there twice"),
        (HEAD + block("VAR VDC_2 = 5\nVAR MCindx = 1"), "no nominal"),
        (HEAD + re.sub("(?m)^0.01 ", "-20 ", block()), "positive values of AN_1_1"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(muf.InputError, match=rf"a\.xnp.*{message}"):
        muf.load(write(tmp_path / "a.xnp", text))
