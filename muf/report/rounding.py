"""See engine/rounding.py."""

from ..engine.rounding import *  # noqa: F403
