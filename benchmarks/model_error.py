"""How often a model's 95% intervals hold the truth, on devices that no family describes exactly.

Words choose rows: data sets, families, and "clean" or "noisy". Words of one kind add up, and other kinds narrow
the choice. A word also chooses the names that continue it with a slash, as "cardiff" does "cardiff/3".
It fails if a row misses its targets; with --control, it fails unless some row holds the truth too rarely.
MUF_REFERENCE_DATA names the reference data, and MUF_SPICE_CACHE a folder that keeps ngspice's results.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import reference_data

import muf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support import spice_devices

NOISE = 1e-4  # in sqrt(W), on the real and the imaginary part of every wave
# Noise drowns the reference data's tones at port 1, and at low drive those at port 2. "strong-tones" keeps the rest.
STRONG_TONES_DBM, STRONG_TONES = -7, ("A21", "A22", "A23")
LEAST_COVERAGE, MOST_WIDTH = 0.9, 3
METRICS = ("pout_dbm", "pae_pct")
FAMILIES: dict[str, Callable[..., Any]] = {
    "cardiff/auto": muf.fit_cardiff,
    "cardiff/3": partial(muf.fit_cardiff, order=3),
    "qphd/chart": muf.fit_qphd,
    "qphd/circle": partial(muf.fit_qphd, form="circle"),
    "pade": muf.fit_pade,
    "load-dependent-x": muf.fit_load_dependent_x,
    "hot-s": muf.fit_hot_s,
    "x-parameters": muf.fit_x_parameters,
    "three-port": muf.fit_three_port,
    "td-phd": muf.fit_td_phd,
}
SLOW = ("three-port", "td-phd")
LOAD_PULL = [family for family in FAMILIES if family not in ("x-parameters", "td-phd")]
DATA_SETS = {
    **{
        f"{stage}/{states}": families
        for stage in spice_devices.STAGES
        for states, families in (("pull", LOAD_PULL), ("tickled", ["x-parameters"]), ("scattered", ["td-phd"]))
    },
    "nvna/pull": [*LOAD_PULL, "td-phd"],
    "nvna/tickled": ["x-parameters"],
    "nvna/strong-tones": ["x-parameters"],
    "mmic": list(FAMILIES),
}
Fit = Callable[[muf.Waves], muf.Model]


@dataclass(frozen=True)
class Row:
    """One family on one data set. `points` has each metric's error, u, whether it is covered, and u by origin."""

    data_set: str
    family: str
    noise: str
    seconds: float
    points: pd.DataFrame = field(repr=False)
    refusal: str = ""

    def coverage(self, metric: str) -> float:
        """The share of intervals that hold the truth. A point with no value is a miss."""
        return float(self.points[f"{metric} covered"].mean())

    def rms(self, column: str) -> float:
        return float(np.sqrt((self.points[column] ** 2).mean()))

    def width(self, metric: str) -> float:
        """The rms standard uncertainty over the rms error."""
        return self.rms(f"{metric} u") / self.rms(f"{metric} error")

    @property
    def holds(self) -> bool:
        return all(self.coverage(metric) >= LEAST_COVERAGE for metric in METRICS)

    @property
    def is_tight(self) -> bool:
        return all(self.width(metric) <= MOST_WIDTH for metric in METRICS)

    def __str__(self) -> str:
        title = f"{self.data_set:<20}{self.family:<17}{self.noise:<6}"
        if self.refusal:
            return f"{title} refused: {self.refusal}"
        cells = [
            f"{self.coverage(name):7.0%}{self.width(name):7.2f}{self.rms(f'{name} error'):8.4f}" for name in METRICS
        ]
        blank = self.points["pout_dbm error"].isna().sum()
        remark = f"  {blank} without a value" if blank else ""
        return f"{title}{len(self.points):4}{''.join(cells)}{self.seconds:6.1f}{remark}"


HEADER = f"{'data set':<20}{'family':<17}noise    n   Pout  u/err  rms dB    PAE  u/err rms pts     s"


def select(waves: muf.Waves, chosen: np.ndarray) -> muf.Waves:
    """The states where `chosen` is true."""
    states = np.flatnonzero(chosen)
    return replace(waves, **{name: getattr(waves, name).isel(state=states) for name in ("a", "b", "v_dc", "i_dc")})


@cache
def waves_and_truth(data_set: str) -> tuple[muf.Waves, pd.DataFrame]:
    """The clean waves, and a table of drive_dbm, gamma (and gamma_2, gamma_3 if not matched) and the true metrics."""
    device, states = data_set.split("/")
    if device != "nvna":
        stage = spice_devices.STAGES[device]
        if states == "tickled":
            return spice_devices.tickled(stage), spice_devices.truth_near_match(stage)
        measure = spice_devices.load_pull if states == "pull" else spice_devices.scattered
        return measure(stage), spice_devices.truth_in_load_pull(stage)
    folder = reference_data() / "nvna_amplifier"
    if states == "pull":
        truth = pd.read_csv(folder / "expected_unseen.csv")
        truth["gamma"] = truth["gamma_re"] + 1j * truth["gamma_im"]
        return muf.read(folder / "matched_loadpull.csv"), truth
    loads = pd.read_csv(folder / "scattered_loads.csv")
    loads["gamma"] = loads["gamma_re"] + 1j * loads["gamma_im"]
    gammas = loads.pivot(index="load", columns="harmonic", values="gamma")
    gammas.columns = ["gamma", "gamma_2", "gamma_3"]
    truth = pd.read_csv(folder / "expected_scattered.csv").join(gammas, on="load")
    waves = muf.read(folder / "expected_tickled_waves.csv")
    if states == "strong-tones":
        waves = select(waves, waves.a.coords["drive_dbm"].values >= STRONG_TONES_DBM)
        truth = truth[truth["drive_dbm"] >= STRONG_TONES_DBM]
    return waves, truth


def declare_noise(waves: muf.Waves, rng: np.random.Generator | None = None) -> muf.Waves:
    """The waves with declared noise. Given a generator, the noise is also drawn and added."""
    noisy = {}
    for name, wave in (("a", waves.a), ("b", waves.b)):
        values = wave.nominal
        if rng is not None:
            values = values + rng.normal(scale=NOISE, size=(*values.shape, 2)) @ [1, 1j]
        noisy[name] = muf.normal(f"noise of {name}", values, u=NOISE, origin="noise")
    return replace(waves, **noisy)


def judge(metric: str, error: muf.Quantity, method: str, origins: bool) -> dict[str, np.ndarray]:
    """The columns of `Row.points` for a metric's prediction less its truth."""
    low, high = error.interval(0.95, method)
    columns = {"error": error.nominal, "u": error.u(method), "covered": (low <= 0) & (high >= 0)}
    if origins and error.mechanisms:
        budget = error.budget("origin")
        columns |= {f"u {origin}": budget[origin] for origin in budget}
    return {f"{metric} {name}": column.values.ravel() for name, column in columns.items()}


def against_truth(fit: Fit, waves: muf.Waves, truth: pd.DataFrame, method: str, origins: bool) -> pd.DataFrame:
    """Simulate the truth's points: as one grid if they make one, and else each drive with its own loads."""
    model = fit(waves)
    is_grid = truth["drive_dbm"].nunique() * truth["gamma"].nunique() == len(truth)
    grids = [truth] if is_grid else [points for _, points in truth.groupby("drive_dbm")]
    tables = []
    for grid in grids:
        loads = grid.drop_duplicates("gamma").reindex(columns=["gamma", "gamma_2", "gamma_3"], fill_value=0).to_numpy()
        drives = grid["drive_dbm"].unique()
        points = grid.set_index(["gamma", "drive_dbm"]).loc[pd.MultiIndex.from_product([loads[:, 0], drives])]
        simulation = muf.simulate_chain([model], drives, loads={str(k): list(load) for k, load in enumerate(loads)})
        gamma = np.repeat(loads[:, 0], len(drives))
        columns = {"drive_dbm": np.tile(drives, len(loads)), "gamma_re": gamma.real, "gamma_im": gamma.imag}
        for metric in METRICS:
            true_values = points[metric].to_numpy().reshape(len(loads), len(drives))
            error = simulation[metric].transpose("load", "drive_dbm") - true_values
            columns |= judge(metric, error, method, origins)
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def metrics_of(waves: muf.Waves) -> dict[str, muf.Quantity]:
    pout = abs(waves["B21"]) ** 2 - abs(waves["A21"]) ** 2
    pin = abs(waves["A11"]) ** 2 - abs(waves["B11"]) ** 2
    pdc = (waves.v_dc * waves.i_dc).sum("supply")
    return {"pout_dbm": 10 * np.log10(pout) + 30, "pae_pct": 100 * (pout - pin) / pdc}


def against_held_out_drives(fit: Fit, method: str, origins: bool) -> pd.DataFrame:
    """Predict each interior drive level of the measured MMIC from the others. The readings' noise is in u."""
    waves = declare_noise(muf.read(reference_data() / "loadpull_mmic" / "waves.csv"))
    levels = waves.a.coords["level"].values
    tables = []
    for level in np.unique(levels)[1:-1]:
        held_out = select(waves, levels == level)
        model = fit(select(waves, levels != level))
        predicted, read = metrics_of(muf.predict(model, held_out)), metrics_of(held_out)
        a11, a21, b21 = (held_out[name].nominal.values for name in ("A11", "A21", "B21"))
        gamma = a21 / b21
        columns = {"level": level, "drive_dbm": 20 * np.log10(abs(a11)) + 30}
        columns |= {"gamma_re": gamma.real, "gamma_im": gamma.imag}
        for metric in METRICS:
            columns |= judge(metric, predicted[metric] - read[metric], method, origins)
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def run_row(
    data_set: str,
    family: str,
    noise: str,
    samples: int = 0,
    control: bool = False,
    origins: bool = False,
    seed: int = 0,
) -> Row:
    """One row. With `samples`, the intervals are Monte Carlo's; with `control`, the fit omits the model's error."""
    options: dict[str, Any] = {"model_error": False} if control else {}
    if family not in SLOW:
        options["group_by"] = "level" if data_set == "mmic" else "drive_dbm"
    if data_set == "nvna/strong-tones":
        options["inputs"] = STRONG_TONES
    fit = partial(FAMILIES[family], **options)
    if data_set == "mmic":
        compare = partial(against_held_out_drives, fit)
    else:
        waves, truth = waves_and_truth(data_set)
        if noise == "noisy":
            waves = declare_noise(waves, np.random.default_rng(seed))
        compare = partial(against_truth, fit, waves, truth)
    start = time.process_time()
    with muf.settings(samples=samples, seed=seed, scheduler="sync"), warnings.catch_warnings():
        warnings.simplefilter("ignore", muf.MufWarning)
        try:
            points, refusal = compare("monte-carlo" if samples else "linear", origins), ""
        except muf.InputError as error:
            points, refusal = pd.DataFrame(), str(error)
    return Row(data_set, family, noise, time.process_time() - start, points, refusal)


def choose(words: Sequence[str]) -> Iterator[tuple[str, str, str]]:
    """The data set, family and noise of each row that the words choose."""

    def named(names: Sequence[str], among: Sequence[str]) -> list[str]:
        return [name for name in names if {name, *name.split("/")} & set(among)]

    noises = ["clean", "noisy"]
    for word in words:
        if not named([*DATA_SETS, *FAMILIES, *noises], [word]):
            raise ValueError(f"'{word}' is none of {', '.join([*DATA_SETS, *FAMILIES, *noises])}")
    families = named(list(FAMILIES), words) or [family for family in FAMILIES if family not in SLOW]
    for data_set in named(list(DATA_SETS), words) or DATA_SETS:
        for family in DATA_SETS[data_set]:
            for noise in named(noises, words) or noises:
                if family in families and (data_set, noise) != ("mmic", "clean"):  # real readings have noise
                    yield data_set, family, noise


def rows(words: Sequence[str] = (), **options: Any) -> list[Row]:
    """The rows that the words choose, with the options of `run_row`."""
    return [run_row(*choice, **options) for choice in choose(words)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help=f"which rows; {' and '.join(SLOW)} run only if named")
    parser.add_argument("--samples", type=int, default=0, help="judge Monte Carlo intervals from this many samples")
    parser.add_argument("--control", action="store_true", help="fit with model_error=False")
    parser.add_argument("--points", type=Path, metavar="CSV", help="write every point's error and u, by origin too")
    parser.add_argument("--seed", type=int, default=0, help="of the added noise and of Monte Carlo")
    options = parser.parse_args()
    try:
        choices = list(choose(options.words))
    except ValueError as error:
        parser.error(str(error))
    print(HEADER)
    tables, judged = {}, []
    for choice in choices:
        row = run_row(*choice, options.samples, options.control, options.points is not None, options.seed)
        print(row, flush=True)
        tables[choice] = row.points
        if not row.refusal:
            judged.append(row)
    if options.points and tables:
        pd.concat(tables, names=["data_set", "family", "noise", "point"]).to_csv(options.points)
    missing, wide = sum(not row.holds for row in judged), sum(not row.is_tight for row in judged)
    print(
        f"Of {len(judged)} rows, {missing} hold under {LEAST_COVERAGE:.0%} "
        f"and {wide} are over {MOST_WIDTH} times too wide."
    )
    sys.exit(bool(not missing if options.control else missing or wide))


if __name__ == "__main__":
    main()
