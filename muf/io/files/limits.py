"""Limits on files. A reader calls, for example, `PORTS.check(ports, path)` before it allocates for them."""

from ...engine import NESTING, SAMPLES, VALUES, Limit

__all__ = [
    "COLUMNS",
    "FILE_BYTES",
    "HARMONICS",
    "LABEL",
    "LINE",
    "LINES",
    "NESTING",
    "POINTS",
    "PORTS",
    "SAMPLES",
    "TOML_BYTES",
    "VALUES",
    "Limit",
]

FILE_BYTES = Limit(2_000_000_000, "bytes")  # of a file that is read whole; `text.read_bytes` checks it
TOML_BYTES = Limit(10_000_000, "characters")
PORTS = Limit(256, "ports")
HARMONICS = Limit(1000, "harmonics")
POINTS = Limit(20_000_000, "points")  # frequencies, states or rows
LINES = Limit(20_000_000, "lines")  # of any text file; `text` counts them before it reads the file whole
LINE = Limit(1_000_000, "characters in one line of a table")
LABEL = Limit(1000, "characters in one label")
COLUMNS = Limit(10_000, "columns")
