"""The command line: its commands, and what they show."""

from .commands import app, main

__all__ = ["app", "main"]
