"""Limits on what input may ask for. They lie well above real use, and are checked before anything is allocated."""

from dataclasses import dataclass

from .errors import InputError


@dataclass(frozen=True)
class Limit:
    most: int
    what: str

    def check(self, count: int, place: object) -> int:
        """The count, if it is allowed. `place` names the file, and its line or key."""
        if count > self.most:
            found = f"{count:,}" if count < 10**18 else "over 10^18"
            raise InputError(f"{place}: {found} {self.what}; the limit is {self.most:,}")
        return count


SAMPLES = Limit(100_000_000, "samples")
VALUES = Limit(1_000_000_000, "values in one array")
NESTING = Limit(32, "levels of nesting")


def nesting_depth(value: object) -> int:
    """How deeply dicts and lists lie within each other."""
    levels, found = 0, [value]
    while found := [one for one in found if isinstance(one, dict | list)]:
        levels += 1
        found = [item for one in found for item in (one.values() if isinstance(one, dict) else one)]  # type: ignore[attr-defined]
    return levels
