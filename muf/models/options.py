"""Checks of the options that the functions which fit a model have in common."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import get_args

from ..engine import InputError, suggestion


def check_choice(key: str, value: object, literal: object) -> None:
    """Refuse a value that the `Literal` type of this option does not list."""
    choices = get_args(literal)
    if value not in choices:
        raise InputError(f"unknown {key} '{value}'; {suggestion(str(value), choices)}")


def check_whole_number(key: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse a value that is not a whole number from `least` to `most`."""
    if isinstance(value, Integral) and int(value) >= least and (most is None or int(value) <= most):
        return
    allowed = f", {least} or more" if most is None else f" from {least} to {most}"
    raise InputError(f"{key} is {value!r}; expected a whole number{allowed}")


def check_inputs(inputs: Iterable[str], known: Sequence[str], source: str, noun: str) -> None:
    """Refuse an input that is not among the waves of the data `source`. The message calls it a `noun`."""
    for name in inputs:
        if name not in known:
            raise InputError(f"inputs: {source} has no {noun} '{name}'; {suggestion(str(name), known)}")


def as_names(names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(names)
