"""Settings, which hold inside a `with` block and for the current thread alone."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from .errors import InputError, suggestion
from .execution import connect

SENSITIVITIES = ("first-order", "full-step")
TYPE_A_DRAWS = ("normal", "t")


@dataclass(frozen=True)
class Settings:
    """The values that `settings` changes, which it also describes."""

    samples: int = 1000
    seed: int = 0
    coverage: float = 0.95
    digits: int = 1
    sensitivity: str = "first-order"
    type_a_draws: str = "normal"
    scheduler: Any = None
    chunk: int | None = None
    scratch: Any = None
    progress: Callable[[int, int], None] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.samples, str) and self.samples == "adaptive":
            raise InputError("an input fixes its samples when it is made, so in Python use muf.adaptive(function)")
        for name, least in (("samples", 0), ("seed", 0), ("digits", 1), ("chunk", 1)):
            value = getattr(self, name)
            if (name, value) != ("chunk", None) and (not isinstance(value, Integral) or int(value) < least):
                raise InputError(f"{name} is {value!r}; expected a whole number, {least} or more")
        if self.samples == 1:
            raise InputError("samples is 1, which has no spread; expected 0 (first order only), or 2 or more")
        check_coverage(self.coverage)
        for name, known in (("sensitivity", SENSITIVITIES), ("type_a_draws", TYPE_A_DRAWS)):
            if getattr(self, name) not in known:
                raise InputError(f"{name} is {getattr(self, name)!r}; {suggestion(str(getattr(self, name)), known)}")


def check_coverage(coverage: float) -> float:
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise InputError(f"coverage is {coverage!r}; expected a probability between 0 and 1, such as 0.95")
    return coverage


def coverage_or_default(coverage: float | None) -> float:
    """The coverage probability that was asked for, checked; or that of the current settings."""
    return check_coverage(current_settings().coverage if coverage is None else coverage)


_DEFAULTS = Settings()
_current: ContextVar[Settings] = ContextVar("muf_settings", default=_DEFAULTS)


def current_settings() -> Settings:
    """The settings of the innermost `settings` block of this thread, or else the defaults."""
    return _current.get()


def local_scheduler() -> str:
    """The scheduler for work on samples that this process already holds, which is not worth sending to a cluster."""
    return "sync" if current_settings().scheduler == "sync" else "threads"


@contextmanager
def settings(**changes: Any) -> Iterator[Settings]:
    """Change settings inside a `with` block.

    An input keeps the `samples`, `seed` and `type_a_draws` that held when it was made, and hands them to its results.

    Parameters
    ----------
    **changes
        The new value of each setting to change. They are listed below.

    Returns
    -------
    context manager
        It gives the settings that hold inside the block.

    Other Parameters
    ----------------
    samples : int, default 1000
        The number of Monte Carlo samples; 0 for first order alone.
    seed : int, default 0
        The seed of the draws.
    coverage : float, default 0.95
        The default probability of an interval.
    digits : int, default 1
        The significant digits of a standard uncertainty, for `muf.adaptive` and the check of first order.
    sensitivity : {"first-order", "full-step"}
        How a perturbation is found: by a small step that is scaled up (the default), or by a one-sided step of one
        standard uncertainty.
    type_a_draws : {"normal", "t"}
        With "normal" (the default), intervals are widened for degrees of freedom. "t" gives the draws of JCGM 101.
    scheduler : str or distributed.Client, optional
        "threads", "processes", "sync", a Dask scheduler's address or a client. The default is the active client if
        there is one, and else threads.
    chunk : int, optional
        The samples or perturbations in one batch, chosen from the data's size by default. It changes no result.
    scratch : path, optional
        The folder for samples that are too many for memory; the system's temporary folder by default.
    progress : callable, optional
        It is called with (samples done, samples in all) during a Monte Carlo run.

    Examples
    --------
    >>> with muf.settings(samples=5000, seed=1):
    ...     length = muf.normal("length", 13.004, 0.003)
    >>> (2 * length).sample_count
    5000
    """
    known = [field.name for field in fields(Settings)]
    for name in changes:
        if name not in known:
            raise InputError(f"unknown setting '{name}'; {suggestion(name, known)}")
    changed = replace(current_settings(), **changes)
    with ExitStack() as stack:
        if "scheduler" in changes:
            changed = replace(changed, scheduler=stack.enter_context(connect(changed.scheduler)))
        stack.callback(_current.reset, _current.set(changed))
        yield changed
