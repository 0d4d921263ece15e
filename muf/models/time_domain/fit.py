"""Fitting TD-PHD and TD-MTD models to scattered states."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from ...engine import (
    Array,
    Index,
    InputError,
    Quantity,
    Real,
    apply,
    cores,
    coverage_factor,
    current_settings,
    one_blas_thread,
    suggestion,
    warn,
)
from ...rf import grids
from ...rf.waves import Waves
from .. import validation
from ..wave_data import check_waves, independent_u, normalised
from . import signals as td_signals
from . import taps as td_taps
from .forms import Form, Monomials, Network
from .model import TimeDomainModel
from .region import Region
from .signals import Signals, rms
from .training import Problem, decibels, train
from .uncertainty import Estimator, Linearised, own_error

FORMS = ("network", "polynomial")
_HELD_OUT = 0.15
_LEAST_STATES = 10  # at each fundamental
_READINGS, _LEAST_READINGS = 4, 1.5  # for each weight: what the default size leaves, and what any size must
_UNITS, _LEAST_UNITS, _HIGHEST_ORDER = 24, 3, 7
_USUAL_WEIGHTS, _MOST_WEIGHTS = 800, 5000
_CURRENT = 1 / 3  # of its mean: the least spread by which a current is scaled
_POOR_DB = -25.0


def fit_td_phd(
    waves: Waves,
    *,
    form: str | None = None,
    units: int | Sequence[int] | None = None,
    order: int | None = None,
    inputs: Sequence[str] | None = None,
    iterations: int = 80,
    seed: int = 0,
    name: str = "td-phd",
) -> TimeDomainModel:
    """Fit a TD-PHD model to states of one fundamental. They need no grid, and may vary any wave and the bias.

    form: "network" (the default) or "polynomial".
    units: the network's size, one number for each of its one or two layers. order: the polynomial's.
        By default, as large as the number of states supports.
    inputs: the incident waves that it depends on; by default those that the data vary.
    iterations: the most Levenberg-Marquardt iterations. seed: of the first weights.
    """
    check_waves(waves)
    if len(found := np.unique(grids.cluster(waves.freq_hz))) > 1:
        raise InputError(f"{waves.source} has several fundamentals ({grids.describe(found)}); TD-MTD covers them all")
    model = fit_td_mtd(
        waves, form=form, units=units, order=order, inputs=inputs, iterations=iterations, seed=seed, name=name
    )
    return replace(model, family="TD-PHD model")


def fit_td_mtd(
    waves: Waves,
    *,
    taps: int | None = None,
    form: str | None = None,
    units: int | Sequence[int] | None = None,
    order: int | None = None,
    inputs: Sequence[str] | None = None,
    iterations: int = 80,
    seed: int = 0,
    name: str = "td-mtd",
) -> TimeDomainModel:
    """Fit one TD-MTD model to states of several fundamentals, which must share a period.

    taps: their number; by default the fewest that do not alias. The other options are those of `fit_td_phd`.
    """
    check_waves(waves)
    for key, value, least in (("taps", taps, 1), ("order", order, 1), ("iterations", iterations, 1), ("seed", seed, 0)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{key} is {value!r}; expected a whole number, {least} or more")
    fundamentals, fundamental = np.unique(grids.cluster(waves.freq_hz), return_inverse=True)
    line = td_taps.choose(fundamentals, len(waves.harmonics), taps)
    held = _held_out(waves, fundamentals, fundamental)
    signals, centres, columns = _signals(waves, fundamentals, fundamental, inputs)
    function = _form(waves, signals, int((~held).sum()), form, units, order)
    if isinstance(function, Monomials):  # then this many samples alias nothing onto the model's harmonics
        signals = replace(signals, times=(function.order + 1) * signals.harmonics + 1)

    problems = _problems(signals, function, columns, fundamental)
    # One thread for each port and none inside BLAS, so that the weights do not depend on the number of cores.
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        trained = train(pool, problems, held, iterations, seed)
        fits = list(pool.map(partial(Linearised.of, signals), range(1, signals.ports + 1), problems, trained.final))
        weights = np.array([at.weights for at in trained.final])
        parameters = Estimator.of(signals, fundamental, columns, fits, weights).parameters(columns)
        declared = [fit.declared(columns) for fit in fits]
        error = own_error(f"fit of {name}", parameters, fits, declared)
    if error is not None:
        parameters = parameters + error

    judged = _Judged(waves, signals, held, columns.nominal.values)
    errors = judged.by_output(
        [problem.residuals(at.weights) for problem, at in zip(problems, trained.tested, strict=True)]
    )
    left_out = judged.by_output([fit.residuals / (1 - fit.leverage) for fit in fits])
    # Without the weights' error and the function's own, which the parameters hold.
    own = judged.by_output([fit.residuals**2 * (1 - fit.smooth) / (1 - fit.leverage) for fit in fits])
    noise = judged.by_output(declared)
    check = judged.validation(errors, left_out, noise)
    if check.nmse_db.get(check.main, -np.inf) > _POOR_DB:
        warn(
            f"model '{name}' predicts {check.main} of held-out states to only {check.nmse_db[check.main]:.1f} dB. "
            "It needs more states or `iterations`, less noise, other `inputs`, or a larger or other `form`"
        )
    volts = np.zeros((1, 0)) if waves.v_dc is None else waves.v_dc.nominal.values
    return TimeDomainModel(
        name=name,
        family="TD-MTD model",
        reference=waves.reference,
        parameters=parameters,
        taps=line,
        port_nmse_db=judged.by_port(errors, fundamental),
        held_out_nmse_db=check.nmse_db,
        validation=check,
        _signals=signals,
        _form=function,
        _region=Region.of(normalised(waves.a.nominal.values)[0], fundamental),
        _centres=xr.DataArray(centres[4 * signals.waves :]),
        _sags=xr.DataArray(td_signals.sags(signals, columns.nominal.values)),
        _volts=xr.DataArray(np.column_stack([volts.min(axis=0), volts.max(axis=0)])),
        _unexplained=xr.DataArray(judged.growth(own - noise)),
        _history=xr.DataArray(trained.history),
    )


def _held_out(waves: Waves, fundamentals: Real, fundamental: Index) -> Array:
    """Spread through each fundamental's states with no period, so that no phase or ring of a grid is lost whole."""
    held = np.zeros(len(fundamental), bool)
    for place, count in enumerate(np.bincount(fundamental)):
        if count < _LEAST_STATES:
            raise InputError(
                f"{waves.source} has {count} states at {grids.hertz(fundamentals[place])}, too few for a time-domain "
                f"model: it needs {_LEAST_STATES} or more at each fundamental, and hundreds to be accurate"
            )
        held[fundamental == place] = (np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2) % 1 < _HELD_OUT
    return held


def _signals(
    waves: Waves, fundamentals: Real, fundamental: Index, inputs: Sequence[str] | None
) -> tuple[Signals, Real, Quantity]:
    """The model's signals, the columns' centres, and the scaled columns (state, column)."""
    supplies = [] if waves.v_dc is None or waves.i_dc is None else [waves.v_dc, waves.i_dc]
    if not all(np.isfinite(one.nominal.values).all() for one in supplies):
        raise InputError(f"{waves.source} lacks DC readings in some states; give them in every state, or in none")
    mixes = ["harmonic", "port", *["supply"] * bool(supplies)]
    columns = apply(td_signals.as_columns, waves.a, waves.b, *supplies, mixes=mixes, returns=["column"])
    values, noise = columns.nominal.values, independent_u(columns)
    a, b, a_noise = waves.a.nominal.values, waves.b.nominal.values, independent_u(waves.a)
    (harmonics, ports), rf = a.shape[1:], 4 * a[0].size

    keys: set[tuple[int, int]] = set()
    for place, frequencies in enumerate(td_signals.spectrum(fundamentals.tolist(), harmonics)[1]):
        if inputs is None:
            varied = td_signals.varied_waves(*(one[fundamental == place] for one in (a, b, a_noise)))
        else:
            varied = td_signals.named_waves(inputs, harmonics, ports, waves.source)
        keys |= {(int(port) + 1, int(frequencies[harmonic])) for harmonic, port in np.argwhere(varied)}
    numbers = tuple(supplies[0].coords["supply"].values.tolist()) if supplies else ()
    v_dc, i_dc = np.split(values[:, rf:], 2, axis=1)
    swept = td_signals.swept_supplies(v_dc, i_dc, noise[:, rf : rf + len(numbers)])

    # One scale for all harmonics of a port: a small wave is then expected to have a small effect.
    incident, scattered = (np.linalg.norm(rms(one), axis=0) for one in (a, b))
    floor = 1e-6 * incident[0]
    by_port = (np.maximum(np.maximum(incident, scattered), floor), np.maximum(scattered, floor))
    centres = np.concatenate([np.zeros(rf), values[:, rf:].mean(axis=0)])
    spreads = np.max([values[:, rf:].std(axis=0), rms(noise[:, rf:]), 1e-6 * np.abs(centres[rf:]) + 1e-15], axis=0)
    currents = slice(len(numbers), None)  # so that a current's relative error counts about as much as a wave's
    spreads[currents] = np.maximum(spreads[currents], _CURRENT * np.abs(centres[rf:][currents]))
    scales = np.concatenate([*(np.tile(one.repeat(2), harmonics) for one in by_port), 3 * spreads])
    signals = Signals(
        tuple(fundamentals.tolist()), harmonics, ports, numbers, tuple(sorted(keys)),
        tuple(port for port, moves in zip(numbers, swept, strict=True) if moves), tuple(scales.tolist()),
        times=8 * (harmonics + 1),
    )  # fmt: skip
    return signals, centres, (columns - xr.DataArray(centres, dims="column")) / xr.DataArray(scales, dims="column")


def _form(waves: Waves, signals: Signals, states: int, form: str | None, units: Any, order: int | None) -> Form:
    form = form or FORMS[order is not None]
    if form not in FORMS:
        raise InputError(f"unknown form '{form}'; {suggestion(str(form), FORMS)}")
    if (order if form == "network" else units) is not None:
        raise InputError("`units` is the size of a network and `order` that of a polynomial: set the one that fits")
    readings, sizes = states * 2 * signals.harmonics, list[Form]()
    if form == "polynomial":
        biases = range(2 * len(signals.inputs), signals.features)
        pairs = (signals.present(place).values() for place in range(len(signals.fundamentals)))
        groups = tuple((*sorted(2 * one + part for one in own for part in (0, 1)), *biases) for own in pairs)
        sizes += [Monomials(groups, one) for one in ([order] if order else range(1, _HIGHEST_ORDER + 1))]
    elif units is None:
        sizes += [Network(signals.features, (one,)) for one in range(_LEAST_UNITS, _UNITS + 1)]
    else:
        layers = tuple(units) if isinstance(units, Sequence) else (units,)
        if len(layers) not in (1, 2) or not all(isinstance(one, Integral) and int(one) > 0 for one in layers):
            raise InputError(f"units is {units}; expected one or two positive whole numbers, such as 24 or [12, 8]")
        sizes.append(Network(signals.features, tuple(map(int, layers))))
    usual = max(_USUAL_WEIGHTS, 200 * len(signals.fundamentals))
    chosen = [sizes[0], *(one for one in sizes if one.size <= min(readings / _READINGS, usual, _MOST_WEIGHTS))][-1]
    if chosen.size > _MOST_WEIGHTS:
        raise InputError(
            f"{chosen.describe()} has {chosen.size:,} weights a port; at most {_MOST_WEIGHTS:,} are trained"
        )
    if chosen.size * _LEAST_READINGS > readings:
        needed = np.ceil(chosen.size * _LEAST_READINGS / (2 * signals.harmonics * (1 - _HELD_OUT))) + 1
        raise InputError(
            f"{waves.source} has {len(waves.freq_hz)} states, too few for {chosen.describe()}, whose {chosen.size} "
            f"weights a port need about {needed:.0f}. Measure more, or choose fewer `inputs` or a smaller model"
        )
    return chosen


def _rounded(values: Real) -> Real:
    """A network's training would magnify the last bits, and give other weights for data shifted in time."""
    return np.round(values * 2**26) / 2**26


def _sizes(signals: Signals, scaled: Real) -> Real:
    return (scaled[:, : 2 * signals.waves] ** 2).sum(axis=1)


def _problems(signals: Signals, form: Form, columns: Quantity, fundamental: Index) -> list[Problem]:
    scaled, noise = columns.nominal.values, independent_u(columns)
    if isinstance(form, Network):
        scaled, noise = _rounded(scaled), _rounded(noise)
    x, sizes = signals.sampled(scaled, fundamental), _sizes(signals, scaled)
    # Midway between absolute errors, which neglect the low drives, and relative ones, which fit their noise.
    emphasis = np.maximum(sizes / sizes.mean(), 0.01) ** -0.25
    channels = {port: signals.channels(port) for port in range(1, signals.ports + 1)}
    return [
        Problem(form, x, signals.analysis(port), scaled[:, own], emphasis, noise[:, own], fundamental)
        for port, own in channels.items()
    ]


@dataclass(frozen=True, eq=False)
class _Judged:
    """The errors of the held-out states. Arrays are (state, output), in scaled units."""

    waves: Waves
    signals: Signals
    held: Array
    scaled: Real

    def by_output(self, by_port: Sequence[Real]) -> Real:
        found = np.zeros_like(self.scaled)
        for port, values in enumerate(by_port, 1):
            found[:, self.signals.channels(port)] = values
        return found[:, self.signals.outputs]

    def growth(self, squares: Real) -> Real:
        """(2, output): a variance that fits these squares, as a constant and a factor on a state's squared size."""
        from scipy.optimize import nnls

        sizes = _sizes(self.signals, self.scaled)
        design, weights = np.column_stack([np.ones(len(sizes)), sizes]), 1 / np.sqrt(sizes + 0.2 * sizes.mean())
        units = np.abs(squares).max(axis=0) + 1e-300
        return np.array([nnls(design * weights[:, None], one * weights)[0] for one in (squares / units).T]).T * units

    def validation(self, errors: Real, left_out: Real, noise: Real) -> validation.Validation:
        signals, coverage, held = self.signals, current_settings().coverage, self.held
        constant, factor = self.growth(left_out**2 - noise)
        variance = noise + constant + _sizes(signals, self.scaled)[:, None] * factor
        half = coverage_factor(coverage, np.array(float(len(held)))) * np.sqrt(variance)
        a, b = self.waves.a.nominal.values, self.waves.b.nominal.values
        scales = np.array(signals.scales)[signals.outputs]
        readings = self.scaled[:, signals.outputs] * scales
        if self.waves.i_dc is not None and signals.supplies:
            readings[:, 2 * signals.waves :] = self.waves.i_dc.nominal.values
        names = validation.output_names(signals.harmonics, signals.ports, signals.supplies)
        errors, half, readings, a, b = (one[held] for one in (errors * scales, half * scales, readings, a, b))
        method = f"{_HELD_OUT:.0%} of the states, before the training went on with them"
        found = validation.summarise(names, errors, half, readings, a, b, coverage, method)
        return replace(found, source=self.waves.source)

    def by_port(self, errors: Real, fundamental: Index) -> xr.DataArray:
        signals = self.signals
        powers = [
            (one[:, : 2 * signals.waves] ** 2).reshape(len(one), -1, signals.ports, 2).sum(axis=(1, 3))
            for one in (errors, self.scaled[:, signals.outputs])
        ]
        states = (self.held & (fundamental == place) for place in range(len(signals.fundamentals)))
        found = [list(map(decibels, *(one[own].sum(axis=0) for one in powers))) for own in states]
        coords = {"freq_hz": list(signals.fundamentals), "port": np.arange(1, signals.ports + 1)}
        return xr.DataArray(found, coords, ("freq_hz", "port"))
