"""Limits on what input may ask for. They lie well above real use, and are checked before anything is allocated."""

from dataclasses import dataclass

from .errors import InputError


@dataclass(frozen=True)
class Limit:
    """The largest allowed count (`most`) of something, and the words (`what`) by which a message names it."""

    most: int
    what: str

    def check(self, count: int, place: object) -> int:
        """The count, if it is allowed. `place` names the file, and its line or key."""
        if count > self.most:
            count_text = f"{count:,}" if count < 10**18 else "over 10^18"
            raise InputError(f"{place}: {count_text} {self.what}; the limit is {self.most:,}")
        return count


SAMPLES = Limit(100_000_000, "samples")
VALUES = Limit(1_000_000_000, "values in one array")
NESTING = Limit(32, "levels of nesting")


def nesting_depth(value: object) -> int:
    """How deeply dicts and lists lie within each other."""
    levels, members = 0, [value]
    while containers := [member for member in members if isinstance(member, dict | list)]:
        levels += 1
        members = []
        for container in containers:
            members.extend(container.values() if isinstance(container, dict) else container)
    return levels
