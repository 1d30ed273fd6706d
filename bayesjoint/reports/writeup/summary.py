"""A result's summary: what the model is for, any reason to distrust it, the estimates, and what reproduces it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from bayesjoint.errors import InputError
from bayesjoint.reports.writeup.terminal import table_lines, wrapped

_HEADINGS = {
    "average_survival": "Average survival, by time",
    "averages": "Averages over the rows",
    "constancy_test": "Test that effects are constant",
    "cross_correlations": "Correlations of timing scores (u) with value scores (v)",
    "diagnostics": "Convergence of the chains",
    "effects": "Effects and averages",
    "group_correlations": "Correlations of the group effects",
    "group_sd": "Standard deviations of the group effects",
    "icc": "Shares of the latent variance (ICC)",
    "ratios": "Coefficients as ratios",
    "survival": "The survival curve in numbers",
    "time_varying": "Time-varying coefficients",
}


def heading(name: str) -> str:
    """Give a table's heading."""
    return _HEADINGS.get(name) or name.replace("_", " ").capitalize()


@contextmanager
def optional(what: str, notes: list[str]) -> Iterator[None]:
    """Go on without a part that these data do not allow, and note why."""
    try:
        yield
    except InputError as error:
        notes.append(f"Left out {what}: {error}")


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """It prints as text of up to 100 columns, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : dict of DataFrame
        Each table by name, with all its digits.
    """

    title: str
    facts: Sequence[str]
    problems: Sequence[str]
    tables: dict[str, pd.DataFrame]
    #: The names of the tables that say what the model is for, and remarks on those.
    leading: Sequence[str]
    notes: Sequence[str]
    #: What reproduces the result.
    record: Mapping[str, str]

    @property
    def findings(self) -> dict[str, pd.DataFrame]:
        """The tables that lead."""
        return {name: self.tables[name] for name in self.leading if len(self.tables.get(name, ()))}

    @property
    def estimates(self) -> dict[str, pd.DataFrame]:
        """The others."""
        return {name: table for name, table in self.tables.items() if name not in self.leading and len(table)}

    def __repr__(self) -> str:
        def section(title: str, lines: Iterator[str]) -> list[str]:
            return [title, "-" * len(title), *lines]

        record = (line for name, text in self.record.items() for line in wrapped(f"{name}: {text}"))
        parts = [[line for text in (self.title, *self.facts) for line in wrapped(text)]]
        parts += [section(heading(name), table_lines(table)) for name, table in self.findings.items()]
        parts += [wrapped(note, "") for note in self.notes]
        parts += [wrapped(f"WARNING: {problem}", "") for problem in self.problems]
        parts += [section(heading(name), table_lines(table)) for name, table in self.estimates.items()]
        parts += [section("To reproduce", record)]
        return "\n\n".join(map("\n".join, parts))

    def _repr_html_(self) -> str:
        from bayesjoint.reports.writeup.markup import rendered

        return rendered("summary.html", summary=self, heading=heading)
