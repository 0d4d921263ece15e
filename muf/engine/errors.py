"""The one error and the one warning that muf raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """The input cannot give a result. The message names the place and the cause."""


class MufWarning(UserWarning):
    """A result was computed, but should not be trusted without a look."""


def warn(message: str) -> None:
    warnings.warn(message, MufWarning, stacklevel=3)


def suggestion(found: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(found, names, n=1)
    if nearest:
        return f"did you mean '{nearest[0]}'?"
    return f"expected one of: {', '.join(names)}" if names else "there are none"


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def collecting(found: list[str], key: str) -> Iterator[None]:
    """Add muf's warnings to `found`, each once and under `key`, in place of showing them."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, MufWarning):
                show(message, category, *place, **more)
            elif f"{key}: {message}" not in found:
                found.append(f"{key}: {message}")

        warnings.simplefilter("always", MufWarning)
        warnings.showwarning = record
        yield
