"""A report of a result, as text and as HTML."""

import html
import re
import textwrap
from dataclasses import dataclass

import pandas as pd


def printable(text: object) -> str:
    """Spell out control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], str(text))


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_cell, value))
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return ""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e4 else f"{value:.2e}"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A title, lines of facts, problems and tables."""

    title: str
    facts: list[str]
    problems: list[str]
    tables: dict[str, pd.DataFrame]

    def _formatted(self) -> dict[str, pd.DataFrame]:
        named = {name.replace("_", " ").capitalize(): table for name, table in self.tables.items() if len(table)}
        return {name: table.map(_cell).rename(index=printable) for name, table in named.items()}

    def __repr__(self) -> str:
        parts = ["\n".join([self.title, *self.facts])]
        parts += [textwrap.fill(f"WARNING: {problem}", 100) for problem in self.problems]
        parts += [f"{name}\n{'-' * len(name)}\n{table.to_string()}" for name, table in self._formatted().items()]
        return printable("\n\n".join(parts))

    def _repr_html_(self) -> str:
        parts = [f"<h3>{html.escape(self.title)}</h3>", f"<pre>{html.escape(chr(10).join(self.facts))}</pre>"]
        parts += [f'<p class="warning"><strong>Warning:</strong> {html.escape(text)}</p>' for text in self.problems]
        parts += [f"<h4>{html.escape(name)}</h4>{table.to_html(border=0)}" for name, table in self._formatted().items()]
        return "\n".join(parts)
