"""The keys of each calibration method in a study, and the calibration that they give."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator

from ...calibration.correction import Calibration
from ...calibration.methods import lrm, one_port, rtl, solt, unknown_thru
from ...calibration.methods.error_network import error_network
from ...calibration.methods.trl import multiline
from ...calibration.standards import SwitchTerms
from ...engine import InputError, located, warn
from ...io.formats import is_saved, read_any
from ...io.parsing import values
from ...io.parsing.options import wave_scale
from ...io.parsing.values import Value
from ...rf.sparameters import SParameters
from ..fields import ComplexRatio, Frequency, Length, Names, Noise, Section, Time, listed
from .standards import (
    Context,
    Defined,
    DefinedStandard,
    Files,
    Measured,
    build_standards,
    measured_only,
    standards_files,
)

__all__ = ["Context", "ErrorNetwork", "Files", "Lrm", "MultilineTrl", "OnePort", "Rtl", "Saved", "Solt", "UnknownThru"]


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
    return given if isinstance(given, dict) and "file" not in given else {"both": given}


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

    def _line(self, context: Context, name: str, line: Line) -> multiline.Line:
        key = f"lines.{name}"
        if line.length and not line.standard:
            length = context.value(line.length, f"{name} length", "line dimensions", f"{key}.length", key)
        elif not line.length and (line.standard or context.kit):
            length = context.of_kit(line.standard or name, key)
        elif line.length:
            raise InputError(f"{context.key}.{key}: expected a `length` or a kit's `standard`, and not both")
        else:
            raise InputError(f"the key '{context.key}.{key}.length' is missing")
        return multiline.Line(
            context.network(key, name), length, self.mismatch if line.mismatch is None else line.mismatch
        )

    def _solver(self, context: Context) -> partial[Calibration]:
        lines = [self._line(context, name, line) for name, line in self.lines.items()]
        reflects, estimates = [], {"ereff": self.ereff}
        for name, one in self.reflects.items():
            measured = context.network(f"reflects.{name}", name)
            reflects.append(multiline.Reflect(measured, one.estimate.value, one.offset.value, one.asymmetry))
            estimates |= {f"reflects.{name}.estimate": one.estimate, f"reflects.{name}.offset": one.offset}
        for key, estimate in estimates.items():
            if estimate and estimate.u:
                warn(f"{key} only chooses between solutions, so its uncertainty has no effect")
        if context.kit and all(line.length for line in self.lines.values()):
            context.notes.append("Each line has a `length` of its own, so none has the dimensions of a kit's line.")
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
            multiline.multiline_trl,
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
    thru: Annotated[Reciprocal, BeforeValidator(measured_only)]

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
            isolation=context.unconnected().standard("isolation", "isolation") if self.isolation else None,
            impedance=self.impedance,
        )


class ErrorNetwork(Switched):
    method: Literal["error-network"]
    network: Names
    port: Literal[1, 2] = 1
    scale: Annotated[float | str, PlainValidator(wave_scale)] | None = None

    def files(self) -> Files:
        if self.noise or self.impedance:
            raise InputError("calibration: an error network is already solved, so it takes no `noise` or `impedance`")
        yield "network", self.network, None
        yield from super().files()

    def _solver(self, context: Context) -> partial[Calibration]:
        network = context.sources.network(f"{context.key}.network", "error network")
        if not network.s.mechanisms:
            context.notes.append("The error network's file holds no uncertainty: it counts as exact.")
        if not self.switch_terms and network.ports == 4:
            context.notes.append("No switch terms are given: the analyser is taken to have removed them.")
        scale = wave_scale(self.scale) if self.scale else None
        return partial(error_network, network, self._switch(context), port=self.port, scale=scale)


class Saved(Section):
    method: Literal["saved"]
    file: str

    def files(self) -> Files:
        yield from ()

    def build(self, context: Context) -> Calibration:
        with located(f"{context.key}.file"):
            path = context.sources.path(self.file)
            if path.is_file() and not is_saved(path):
                raise InputError(
                    f'{path}: not a whole result file of muf; an error network needs method = "error-network"'
                )
            found = read_any(path)
            if not isinstance(found, Calibration):
                raise InputError(
                    f"{path} holds {type(found).__name__}; expected the calibration.nc of an earlier study"
                )
        return found
