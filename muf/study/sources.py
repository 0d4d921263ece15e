"""A study's measurement files. Each is read once, and has one noise wherever it is used."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..engine.errors import InputError, located
from ..io import measured
from ..rf import readings
from ..rf.readings import Reading
from ..rf.sparameters import SParameters
from ..rf.waves import Waves


@dataclass(frozen=True, eq=False)
class _Entry:
    paths: list[Path]
    repeats: list[Reading]
    contents: list[str]


class Sources:
    """Declare every measurement first, then ask for them: noise declared in one place holds in all."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Path, Reading] = {}
        self._entries: dict[str, _Entry] = {}
        self._noise: dict[str, tuple[float, str]] = {}

    def path(self, name: str) -> Path:
        paths = measured.find_files(name, self.folder)
        if len(paths) > 1:
            raise InputError(f"'{name}' matches {len(paths)} files; expected one")
        return paths[0]

    def declare(self, key: str, files: Sequence[str], noise: float | None = None) -> None:
        with located(key):
            paths = measured.find_files(files, self.folder)
            for path in paths:
                if path not in self._files:
                    self._files[path] = measured.read_file(path)
            repeats = [self._files[path] for path in paths]
            entry = self._entries[key] = _Entry(paths, repeats, [readings.content(one) for one in repeats])
            for path, content in zip(paths, entry.contents, strict=True) if noise is not None else ():
                level, declared_by = self._noise.setdefault(content, (noise or 0.0, key))
                if level != noise:
                    raise InputError(
                        f"{path} has the noise {noise:g} here and {level:g} under {declared_by}; "
                        "noise belongs to the file, so give it one value"
                    )

    def content(self, key: str) -> str:
        return readings.content(*self._entries[key].repeats)

    def any_kind(self, key: str, name: str, align: bool = True) -> SParameters | Waves:
        entry = self._entries[key]
        noise = [self._noise.get(content, (0.0, ""))[0] for content in entry.contents]
        with located(key):
            return readings.measurement(entry.repeats, noise, name, measured.in_words(entry.paths), align)

    def network(self, key: str, name: str) -> SParameters:
        return expect(self.any_kind(key, name), SParameters, key, "a Touchstone or .w2p file")

    def waves(self, key: str, name: str, align: bool = True) -> Waves:
        return expect(self.any_kind(key, name, align), Waves, key, "a wave table")


def expect(found: SParameters | Waves, kind: type, key: str, words: str) -> Any:
    if not isinstance(found, kind):
        raise InputError(f"{key}: {found.source} is the wrong kind of measurement; expected {words}")
    return found
