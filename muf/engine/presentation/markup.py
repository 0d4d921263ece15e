"""Users' text, made safe for where it is shown."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: Any, lines: bool = False) -> str:
    """With escapes for the characters that a terminal would act on. Line ends stay only if `lines` is set."""
    shown = _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(text))
    return shown if lines else shown.replace("\n", "\\n")


def plot_label(text: Any) -> str:
    """Matplotlib reads what lies between dollar signs as a formula, and hides a label that starts with "_"."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def html_table(caption: str, header: Sequence[Any], rows: Iterable[Sequence[Any]], note: str = "") -> str:
    """Every argument is plain text. The classes keep a notebook from typesetting dollar signs."""

    def row(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(printable(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(printable(caption))}</b>'
        f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"
        f"<small>{escape(printable(note))}</small></div>"
    )
