"""The full report: the summary with further tables, the figures, the methods and all that reproduces the result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bayesjoint.errors import collected
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.writeup.methods import methods, references_in
from bayesjoint.reports.writeup.pictures import Picture, Plot
from bayesjoint.reports.writeup.reproduction import listings
from bayesjoint.reports.writeup.summary import Summary, heading, optional
from bayesjoint.specifications.base import Specification
from bayesjoint.storage.provenance import Provenance

#: A further table with more rows is folded away, and not printed.
_MOST_SHOWN = 30


@dataclass(frozen=True, eq=False)
class Report:
    """What goes on the page."""

    summary: Summary
    further_tables: Mapping[str, pd.DataFrame]
    pictures: Mapping[str, Picture]
    #: Why any table or figure is missing, and what computing them warned of.
    notes: Sequence[str]
    methods: str
    #: Text to be shown as it is, such as the model file, by its heading.
    listings: Mapping[str, str]
    record: Mapping[str, str]

    @classmethod
    def of(
        cls,
        summary: Summary,
        further_tables: Mapping[str, Callable[[], pd.DataFrame]],
        plots: Mapping[str, Plot],
        model: object,
        fitted: Fitted[Specification],
        provenance: Provenance,
    ) -> "Report":
        """Compute the tables and draw the plots."""
        tables = {}
        pictures = {}
        notes: list[str] = []
        with collected() as doubts:
            for name, compute in further_tables.items():
                with optional(f"the table of {name.replace('_', ' ')}", notes):
                    tables[name] = compute()
            for name, plot in plots.items():
                with optional(f"the plot of {name}", notes):
                    pictures[name] = Picture.of(plot)
        notes += [doubt for doubt in dict.fromkeys(doubts) if doubt not in (*summary.notes, *summary.problems)]
        record = {"Data file": provenance.data_file} if provenance.data_file else {}
        shown = listings(model, fitted, provenance)
        return cls(summary, tables, pictures, notes, methods(fitted, provenance), shown, record | dict(summary.record))

    @property
    def short_tables(self) -> dict[str, pd.DataFrame]:
        """The further tables that are shown."""
        return {name: table for name, table in self.further_tables.items() if 0 < len(table) <= _MOST_SHOWN}

    @property
    def long_tables(self) -> dict[str, pd.DataFrame]:
        """Those that open on a click."""
        return {name: table for name, table in self.further_tables.items() if len(table) > _MOST_SHOWN}

    @property
    def references(self) -> list[str]:
        """The works that the methods cite."""
        return references_in(self.methods)

    def page(self) -> bytes:
        """Give one HTML file that needs no other."""
        from bayesjoint.reports.writeup.markup import rendered

        return rendered("report.html", report=self, summary=self.summary, heading=heading).encode()
