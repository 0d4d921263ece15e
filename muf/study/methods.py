"""The keys of each calibration method in a study, and the calibration that they give."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator

from ..calibration import lrm, one_port, rtl, solt, trl, unknown_thru
from ..calibration.bench_errors import Bench
from ..calibration.correction import Calibration
from ..calibration.kit import Adapter, Kit
from ..calibration.standards import Standard, SwitchTerms
from ..engine.errors import InputError, located, warn
from ..io import saved, values
from ..io.definitions import ORIGIN, read_definition
from ..io.text import read_bytes
from ..io.values import Value
from ..rf.sparameters import SParameters
from .fields import ComplexRatio, Frequency, Length, Names, Noise, Section, Time, listed
from .sources import Sources, expect

Files = Iterator[tuple[str, list[str], float | None]]  # key within the section, files, noise
_IDEAL = {"short": -1, "open": 1, "load": 0, "match": 0}


@dataclass(frozen=True, eq=False)
class Context:
    """How a calibration's section gets its measurements: with the bench's errors, and through a first tier."""

    key: str
    sources: Sources
    notes: list[str] = field(default_factory=list)
    kit: Kit | None = None
    bench: Bench | None = None
    rough: Calibration | None = None
    first_tier: Calibration | None = None

    def raw(self, key: str, name: str, port: int | None = None, align: bool = True) -> Any:
        found = self.sources.any_kind(f"{self.key}.{key}", name, align)
        if self.bench and self.rough:
            with located(f"{self.key}.{key}"):
                found = self.bench.apply(found, self.rough, port=port, name=name)  # type: ignore[type-var]
        return found

    def standard(self, key: str, name: str, port: int | None = None) -> Any:
        found = self.raw(key, name, port)
        if self.first_tier:
            with located(f"{self.key}.{key}"):
                chosen = port if isinstance(found, SParameters) else None
                found = self.first_tier.correct(found, chosen, relative=True)
        return found

    def network(self, key: str, name: str) -> SParameters:
        found = self.standard(key, name)
        return expect(found, SParameters, f"{self.key}.{key}", "a Touchstone or .w2p file")

    def value(self, value: Value, name: str, origin: str, key: str, measured: str) -> Any:
        return value.quantity(name, origin, f"calibration.{key}", self.sources.content(f"{self.key}.{measured}"))

    def of_kit(self, name: str, key: str) -> Any:
        with located(f"{self.key}.{key}"):
            if self.kit is None:
                raise InputError(f"'{name}' would be a standard of a kit, but the calibration names no `kit`")
            return self.kit[name]

    def adapter(self, name: str, key: str) -> Adapter:
        if self.kit and name in self.kit.standards:
            return self.kit[name]
        with located(f"{self.key}.{key}"):
            return read_definition(self.sources.path(name))


def _measured_only(given: Any) -> Any:
    return given if isinstance(given, dict) else {"measured": given}


class Measured(Section):
    """A reflection on one port or on both: in one file, or in one for each port."""

    measured: Names | None = None
    port1: Names | None = None
    port2: Names | None = None

    def files(self, key: str, noise: float | None) -> Files:
        if bool(self.measured) == bool(self.port1 or self.port2) or bool(self.port1) != bool(self.port2):
            raise InputError(f"calibration.{key}: expected either `measured`, or both `port1` and `port2`")
        yield from ((one, files, noise) for one, files in self._keys(key).items())

    def _keys(self, key: str) -> dict[str, list[str]]:
        return (
            {key: self.measured}
            if self.measured
            else {f"{key}.port1": self.port1 or [], f"{key}.port2": self.port2 or []}
        )

    def read(self, context: Context, key: str, name: str, port: int | None = None) -> Any:
        if self.measured:
            return context.standard(key, name, port)
        return tuple(context.standard(f"{key}.port{at}", f"{name} at port {at}", at) for at in (1, 2))


class Defined(Measured):
    standard: str | None = None
    gamma: ComplexRatio | None = None
    definition: str | None = None
    u: Noise = 0.0

    def build(self, context: Context, key: str, name: str, port: int | None = None, thru: bool = False) -> Standard:
        given = [one for one in ("standard", "gamma", "definition") if getattr(self, one) is not None]
        if len(given) > 1 or (self.u and given != ["definition"]) or (thru and self.gamma):
            raise InputError(
                f"{context.key}.{key}: expected one of `standard`, {'' if thru else '`gamma`, '}"
                "or `definition` (with its `u`)"
            )
        definition: Any
        if self.gamma:
            definition = context.value(
                self.gamma, f"{name} definition", ORIGIN, f"{key}.gamma", next(iter(self._keys(key)))
            )
        elif self.definition:
            with located(f"{context.key}.{key}.definition"):
                definition = read_definition(context.sources.path(self.definition), self.u, name=name)
        elif self.standard or (context.kit and name in context.kit.standards):
            definition = context.of_kit(self.standard or name, key)
        elif thru or name.lower() in _IDEAL:
            definition = None if thru else _IDEAL[name.lower()]
            context.notes.append(f"The standard '{name}' has no definition, and counts as ideal and exact.")
        else:
            raise InputError(
                f"{context.key}.{key} has no definition: give its `gamma`, a `definition` file or a kit's `standard`"
            )
        return Standard(self.read(context, key, name, port), definition)


DefinedStandard = Annotated[Defined, BeforeValidator(_measured_only)]


def standards_files(key: str, standards: Mapping[str, Defined], noise: float | None) -> Files:
    for name, standard in standards.items():
        yield from standard.files(f"{key}.{name}", noise)


def build_standards(
    context: Context, key: str, standards: Mapping[str, Defined], port: int | None = None
) -> list[Standard]:
    return [standard.build(context, f"{key}.{name}", name, port) for name, standard in standards.items()]


class Method(Section):
    noise: Noise | None = None
    impedance: Annotated[float, PlainValidator(partial(values.exact, unit="ohm"))] | None = None

    def files(self) -> Files:
        yield from ()

    def build(self, context: Context) -> Calibration:
        """Read the standards; the method's own errors get the section's key."""
        solve = self._solver(context)
        with located(context.key):
            return solve()

    def _solver(self, context: Context) -> partial[Calibration]:
        raise NotImplementedError


def _switch_files(given: Any) -> Any:
    if isinstance(given, dict) and "both" in given:
        raise InputError("unknown key 'both'; expected one two-port file, or both `forward` and `reverse`")
    return given if isinstance(given, dict) else {"both": given}


class SwitchFiles(Section):
    both: Names | None = None
    forward: Names | None = None
    reverse: Names | None = None


class Switched(Method):
    switch_terms: Annotated[SwitchFiles, BeforeValidator(_switch_files)] | None = None
    switch_noise: Noise | None = None

    def _switch_keys(self) -> dict[str, list[str]]:
        switch = self.switch_terms
        if not switch or switch.both == ["removed"]:
            return {}
        if (bool(switch.forward), bool(switch.reverse)) != (not switch.both,) * 2:
            raise InputError("calibration.switch_terms: expected one two-port file, or both `forward` and `reverse`")
        return {"switch_terms" + ("" if way == "both" else f".{way}"): files for way, files in switch if files}

    def files(self) -> Files:
        if self.switch_noise and not self._switch_keys():
            raise InputError("calibration.switch_noise: there are no switch terms")
        yield from ((key, files, self.switch_noise) for key, files in self._switch_keys().items())

    def _switch(self, context: Context) -> SwitchTerms | None:
        found = [
            context.sources.network(f"{context.key}.{key}", key.replace("_", " ").replace(".", ", "))
            for key in self._switch_keys()
        ]
        return None if not found else found[0] if len(found) == 1 else (found[0], found[1])

    def _declared_free(self, measured: Any) -> Any:
        removed = self.switch_terms and not self._switch_keys() and isinstance(measured, SParameters)
        return replace(measured, switch_free=True) if removed else measured

    def build(self, context: Context) -> Calibration:
        found = super().build(context)
        return replace(found, switch_free=False) if self.switch_terms and not self._switch_keys() else found


class Line(Section):
    measured: Names
    length: Length | None = None
    standard: str | None = None
    mismatch: Noise | None = None


class Reflect(Section):
    measured: Names
    estimate: ComplexRatio
    offset: Length = Value(0.0)
    asymmetry: Noise = 0.0


class MultilineTrl(Switched):
    method: Literal["multiline-trl"]
    ereff: ComplexRatio | None = None
    cutoff: Frequency = 0.0
    plane: Literal["thru-centre", "thru-ends"] = "thru-centre"
    shift: Annotated[list[Length], BeforeValidator(listed), Field(min_length=1, max_length=2)] = [Value(0.0)]
    line_impedance: Annotated[Value, PlainValidator(partial(values.parse, unit="ohm", allow_complex=True))] | None = (
        None
    )
    capacitance: Annotated[Value, PlainValidator(partial(values.parse, unit="F/m"))] | None = None
    mismatch: Noise = 0.0
    lines: dict[str, Line]
    reflects: dict[str, Reflect]

    def files(self) -> Files:
        for kind in ("lines", "reflects"):
            yield from ((f"{kind}.{name}", one.measured, self.noise) for name, one in getattr(self, kind).items())
        yield from super().files()

    def _line(self, context: Context, name: str, line: Line) -> trl.Line:
        key = f"lines.{name}"
        if line.length and not line.standard:
            length = context.value(line.length, f"{name} length", "line dimensions", f"{key}.length", key)
        elif not line.length and (line.standard or context.kit):
            length = context.of_kit(line.standard or name, key)
        elif line.length:
            raise InputError(f"{context.key}.{key}: expected a `length` or a kit's `standard`, and not both")
        else:
            raise InputError(f"the key '{context.key}.{key}.length' is missing")
        return trl.Line(context.network(key, name), length, self.mismatch if line.mismatch is None else line.mismatch)

    def _solver(self, context: Context) -> partial[Calibration]:
        lines = [self._line(context, name, line) for name, line in self.lines.items()]
        reflects, estimates = [], {"ereff": self.ereff}
        for name, one in self.reflects.items():
            measured = context.network(f"reflects.{name}", name)
            reflects.append(trl.Reflect(measured, one.estimate.value, one.offset.value, one.asymmetry))
            estimates |= {f"reflects.{name}.estimate": one.estimate, f"reflects.{name}.offset": one.offset}
        for key, estimate in estimates.items():
            if estimate and estimate.u:
                warn(f"{key} only chooses between solutions, so its uncertainty has no effect")
        if not self.switch_terms and not all(line.measured.switch_free for line in lines):
            context.notes.append("No switch terms are given: the analyser is taken to have removed them.")

        def of_thru(value: Value | None, name: str, origin: str, key: str) -> Any:
            return (
                context.value(value, name, origin, key, f"lines.{next(iter(self.lines))}") if value and lines else None
            )

        names = ["plane shift"] if len(self.shift) == 1 else ["plane shift at port 1", "plane shift at port 2"]
        shifts = [
            of_thru(one, name, "reference plane", f"shift.{at}")
            for at, (name, one) in enumerate(zip(names, self.shift, strict=True))
        ]
        ereff = self.ereff.value if self.ereff else None
        return partial(
            trl.multiline_trl,
            lines,
            reflects,
            ereff=ereff if ereff is None or ereff.imag else ereff.real,
            switch_terms=self._switch(context),
            plane=self.plane,
            shift=shifts if len(shifts) == 2 else shifts[0],
            cutoff_hz=self.cutoff,
            line_impedance=of_thru(self.line_impedance, "line impedance", "reference impedance", "line_impedance"),
            capacitance=of_thru(self.capacitance, "line capacitance", "reference impedance", "capacitance"),
            impedance=self.impedance,
        )


class OnePort(Method):
    method: Literal["one-port"]
    port: Literal[1, 2] = 1
    standards: dict[str, DefinedStandard]

    def files(self) -> Files:
        return standards_files("standards", self.standards, self.noise)

    def _solver(self, context: Context) -> partial[Calibration]:
        standards = build_standards(context, "standards", self.standards, self.port)
        return partial(one_port.one_port, standards, port=self.port, impedance=self.impedance)


class Solt(Method):
    method: Literal["solt"]
    standards: dict[str, DefinedStandard]
    thru: DefinedStandard
    isolation: Names | None = None

    def files(self) -> Files:
        yield from standards_files("standards", self.standards, self.noise)
        yield from self.thru.files("thru", self.noise)
        if self.isolation:
            yield "isolation", self.isolation, self.noise

    def _solver(self, context: Context) -> partial[Calibration]:
        standards = build_standards(context, "standards", self.standards)
        thru = self.thru.build(context, "thru", "thru", thru=True)
        isolation = context.network("isolation", "isolation") if self.isolation else None
        return partial(solt.solt, standards, thru, isolation=isolation, impedance=self.impedance)


class Reciprocal(Section):
    measured: Names
    delay: Time | None = None


class UnknownThru(Switched):
    method: Literal["unknown-thru"]
    standards: dict[str, DefinedStandard]
    thru: Annotated[Reciprocal, BeforeValidator(_measured_only)]

    def files(self) -> Files:
        yield from standards_files("standards", self.standards, self.noise)
        yield "thru", self.thru.measured, self.noise
        yield from super().files()

    def _solver(self, context: Context) -> partial[Calibration]:
        return partial(
            unknown_thru.unknown_thru,
            build_standards(context, "standards", self.standards),
            self._declared_free(context.network("thru", "thru")),
            switch_terms=self._switch(context),
            delay=self.thru.delay,
            impedance=self.impedance,
        )


class UnknownReflect(Measured):
    estimate: ComplexRatio


class Lrm(Switched):
    method: Literal["lrm"]
    thru: DefinedStandard
    reflect: UnknownReflect
    match: DefinedStandard

    def files(self) -> Files:
        for key in ("thru", "reflect", "match"):
            yield from getattr(self, key).files(key, self.noise)
        yield from super().files()

    def _solver(self, context: Context) -> partial[Calibration]:
        thru = self.thru.build(context, "thru", "thru", thru=True)
        return partial(
            lrm.lrm,
            replace(thru, measured=self._declared_free(thru.measured)),
            self.reflect.read(context, "reflect", "reflect"),
            self.match.build(context, "match", "match"),
            estimate=self.reflect.estimate.value,
            switch_terms=self._switch(context),
            impedance=self.impedance,
        )


class Rtl(Method):
    method: Literal["rtl"]
    thru: Names
    line: Names | None = None
    lines: dict[str, Names] = {}
    reflect: Defined
    isolation: Names | None = None

    def _lines(self) -> dict[str, list[str]]:
        if bool(self.line) == bool(self.lines):
            raise InputError("calibration: expected either one `line`, or several under [calibration.lines]")
        return {"line": self.line} if self.line else {f"lines.{name}": files for name, files in self.lines.items()}

    def files(self) -> Files:
        for key, files in {"thru": self.thru, **self._lines(), "isolation": self.isolation}.items():
            if files:
                yield key, files, self.noise
        yield from self.reflect.files("reflect", self.noise)

    def _solver(self, context: Context) -> partial[Calibration]:
        if not self.isolation:
            context.notes.append("There is no isolation step: the source is taken not to leak into port 2.")
        return partial(
            rtl.rtl,
            context.standard("thru", "thru"),
            [context.standard(key, key.removeprefix("lines.")) for key in self._lines()],
            self.reflect.build(context, "reflect", "reflect", port=1),
            # Nothing is connected, so no connection's errors enter.
            isolation=context.sources.waves(f"{context.key}.isolation", "isolation") if self.isolation else None,
            impedance=self.impedance,
        )


class Saved(Section):
    method: Literal["saved"]
    file: str

    def files(self) -> Files:
        yield from ()

    def build(self, context: Context) -> Calibration:
        with located(f"{context.key}.file"):
            path = context.sources.path(self.file)
            read_bytes(path)  # for the record of inputs
            found = saved.load(path)
            if not isinstance(found, Calibration):
                raise InputError(
                    f"{path} holds {type(found).__name__}; expected the calibration.nc of an earlier study"
                )
        return found
