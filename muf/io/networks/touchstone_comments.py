"""What programs and analysers say in a Touchstone file's comments, as the format has no place for it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...engine import Complex, warn
from ...rf.reference import Reference
from .impedances import UNSUPPORTED, stated_reference
from .modes import modes_in

# Touchstone has no complex impedances. These comments, which scikit-rf reads, stand in for them.
PORT_IMPEDANCE, POWER_WAVES = "Port Impedance", "S-parameter uses the power definition"
STATED, NOMINAL = "Reference impedance: ", "The 50 ohm of the option line is only nominal"
MEASUREMENTS = "Measurements: "  # after this, an analyser lists the columns
_OTHER_WAVES = re.compile(r"S-parameter uses the (pseudo|traveling) definition")


def _numbers(text: str) -> list[float]:
    """The numbers of a comment that holds nothing else."""
    try:
        return [float(token) for token in text.replace(",", ".").split()]
    except ValueError:
        return []


@dataclass
class Comments:
    """The comments above the data, and what each "! Port Impedance" says: in numbers, or in words with their line."""

    path: Path
    head: list[str] = field(default_factory=list)
    impedances: list[list[float]] = field(default_factory=list)
    remarks: list[tuple[int, str]] = field(default_factory=list)
    last_impedance_line: int = -1

    def add(self, line: int, comment: str, above_data: bool) -> None:
        """Take a line that is only a comment, without its mark."""
        if above_data:
            self.head.append(comment)
        if comment.lower().startswith(PORT_IMPEDANCE.lower()):
            numbers = _numbers(comment[len(PORT_IMPEDANCE) :])
            if len(numbers) > 1:
                self.impedances.append(numbers)
                self.last_impedance_line = line
            else:
                self.remarks.append((line, comment))
        elif line == self.last_impedance_line + 1 and (numbers := _numbers(comment)):  # many ports take several lines
            self.impedances[-1] += numbers
            self.last_impedance_line = line

    def reference(self, ohms: Complex) -> Reference:
        """The reference of a file whose header gives `ohms`, unless its comments say better."""
        head = "\n".join(self.head)
        if self.impedances:
            port_ohms = self._port_ohms(len(ohms))
            # For real impedances, all definitions of waves agree.
            if port_ohms is not None and (POWER_WAVES in head or not port_ohms.imag.any()):
                return Reference().at(port_ohms)
            return Reference(UNSUPPORTED)
        if ohms.imag.any() and _OTHER_WAVES.search(head):
            return Reference(UNSUPPORTED)
        if NOMINAL in head and (words := re.search(rf"^{STATED}(.+)", head, re.MULTILINE)):
            return Reference(words[1])
        for line, remark in self.remarks:
            said = re.search(r"(?i)(?<![\d.])(\d{1,9}(\.\d+)?) ?(ohm|\u03a9|$)", remark)
            if said and float(said[1]) not in ohms:
                warn(f"{self.path}, line {line}: a comment says '{remark[:60]}', but the header's impedance is used")
                break
        return stated_reference(ohms[None])

    def _port_ohms(self, ports: int) -> Complex | None:
        """Each port's impedance, if it is the same at all frequencies. A field solver may give a diagonal matrix."""
        first = self.impedances[0]
        if len(first) not in (2 * ports, 2 * ports**2) or any(numbers != first for numbers in self.impedances):
            return None
        ohms = np.array(first).view(complex)
        if len(ohms) > ports:
            ohms = ohms[:: ports + 1] if np.count_nonzero(ohms) == ports else np.zeros(ports, complex)
        return ohms if (np.isfinite(ohms) & (ohms.real > 0)).all() else None

    def _titles(self) -> str:
        """The comments from where they start to list the columns."""
        head = "\n".join(self.head)
        starts = [mark.start() for mark in re.finditer(r"(?im)\bmeasurements?:|^\W{0,9}freq", head)]
        return head[starts[-1] :] if starts else ""

    def modes(self, layout: Sequence[tuple[int, int]]) -> tuple[str, ...]:
        """The modes of a balanced export. `layout` holds the row and the column of each element of a frequency."""
        for text in (self._titles(), "\n".join(self.head)):
            named = modes_in(text)
            modes = tuple(to for to, source in named if to == source)
            if len(modes) == layout[-1][0] + 1 and named == [(modes[row], modes[column]) for row, column in layout]:
                warn(
                    f"{self.path} holds mixed-mode parameters, as its comments say; they have names such as "
                    f"S{modes[0][0] * 2}{modes[0][1] * 2}"
                )
                return modes
        if named:
            warn(
                f"{self.path}: its comments name mixed-mode parameters, but not as one matrix in the order of the "
                "data. It is read as single-ended; if it is not, state its [Mixed-Mode Order]"
            )
        return ()

    def check_titles(self, layout: Sequence[tuple[int, int]], s: Complex) -> None:
        """Warn if the columns' titles name other parameters than the format has in their places."""
        names = re.findall(r"(?:\b|_|re|im|db|mag|ang)s(\d)_?(\d)(?!\d)", self._titles().lower())
        named = list(dict.fromkeys((int(to), int(source)) for to, source in names))
        ports = sorted({port for pair in named for port in pair})
        if len(named) != len(layout):
            return
        if len(ports) == s.shape[-1]:
            places = [(ports.index(to), ports.index(source)) for to, source in named]
            stated, used = (s[:, *np.transpose(elements)] for elements in (places, layout))
            diagonal = [to for to, source in named if to == source]  # an export may take the ports in any order
            in_own_order = len(diagonal) == len(ports) and named == [(diagonal[i], diagonal[j]) for i, j in layout]
            if in_own_order or np.array_equal(stated, used, equal_nan=True):
                return
        titles = ", ".join(f"S{to}{source}" for to, source in named[:4])
        read_as = ", ".join(f"S{row + 1}{column + 1}" for row, column in layout[:4])
        warn(f"{self.path}: its comments call the columns {titles}, but they are read as the format says: {read_as}")
