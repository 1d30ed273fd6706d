"""A result for a paper: its summary, its report and its column of a regression table."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import ClassVar

import pandas as pd

from bayesjoint.errors import collected
from bayesjoint.models.estimates import Estimates
from bayesjoint.progress import shown
from bayesjoint.reports import ratios, terms
from bayesjoint.reports.plots import forest
from bayesjoint.reports.writeup import regression_table, reproduction
from bayesjoint.reports.writeup.page import Report
from bayesjoint.reports.writeup.pictures import Plot
from bayesjoint.reports.writeup.summary import Summary, optional
from bayesjoint.specifications.base import Specification
from bayesjoint.storage import files

type Tables = dict[str, pd.DataFrame]
type FurtherTables = dict[str, Callable[[], pd.DataFrame]]
type Plots = dict[str, Plot]


class WriteUp[S: Specification](Estimates[S]):
    """Each model's results add their own tables and plots to those named here."""

    #: The tables that say what the model is for, with which its summary begins.
    _leading: ClassVar[Sequence[str]]

    def _tables(self, level: float) -> Tables:
        """Give the summary's tables of parameters, by name."""
        return {"coefficients": self.coefficients(level=level), "smooths": self.smooths()}

    def _findings(self, level: float, notes: list[str]) -> Tables:
        """Give its tables of quantities that follow from those, and add to the remarks on them."""
        return {}

    def _noted_findings(self, level: float) -> tuple[Tables, list[str]]:
        if self._fitted.chains is None and not self._converged:
            return {}, ["Left out effects and averages, since the fit did not converge."]
        notes: list[str] = []

        def compute() -> tuple[Tables, list[str]]:
            with collected() as doubts:
                tables = self._findings(level, notes)
            return tables, list(dict.fromkeys(notes + doubts))

        with optional("effects and averages", notes):
            return self._fitted.specification.rows.remembered(f"findings at {level}", compute)
        return {}, notes

    def _further_tables(self) -> FurtherTables:
        """Give the tables that a full report adds."""
        return {"ratios": lambda: ratios.as_ratios(self._fitted.specification, self.coefficients())}

    def _plots(self) -> Plots:
        """Give the figures of a full report, by name."""
        layout = self._fitted.specification.layout
        found = {}
        if any(ratios.effect_columns(self._fitted.specification, name) for name in layout.predictors):
            found["coefficients"] = Plot(self.plot_coefficients, "The coefficients, with their 95% intervals.")
        if terms.curves(layout):
            caption = "The smooth terms, with 95% bands. Marks along the bottom show where the data lie."
            found["smooths"] = Plot(self.plot_smooths, caption)
        return found

    @shown("Computing summary()")
    def summary(self, *, level: float = 0.95) -> Summary:
        """Report what the model is for, any reason to distrust it, the estimates, and what reproduces them.

        A model with an endogenous treatment or selection is also fitted, or sampled, without its dependence.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        Summary
            It prints as text, and shows as HTML in a notebook. ``tables`` has its DataFrames by name.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> sleep = bj.datasets.load("sleep")
        >>> summary = bj.Multilevel("Reaction ~ Days + (1 | Subject)", sleep, family="gaussian").fit().summary()
        >>> summary.tables["icc"]["estimate"].round(2).to_dict()
        {'Subject': 0.59}
        """
        specification = self._fitted.specification
        title, *equations = specification.headline
        design = [str(specification.sampling)] if specification.sampling else []
        tables = self._tables(level)
        equations += terms.reference_levels(specification.layout)
        facts = [*equations, f"{specification.rows.counts}; {100 * level:g}% intervals", *design, *self._facts()]
        findings, notes = self._noted_findings(level)
        doubts = [*self.problems, *self._cautions, *self._provenance.warnings, *self._fitted.stated.source.warnings]
        record = reproduction.record(self._fitted, self._provenance)
        return Summary(title, facts, list(dict.fromkeys(doubts)), tables | findings, self._leading, notes, record)

    @shown("Writing the report")
    def save_report(self, path: str | PathLike[str]) -> None:
        """Write one HTML file with the summary, figures, a methods paragraph and what reproduces the result.

        Parameters
        ----------
        path : str or Path
            A file that is there is replaced, once the new one is whole.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> fit = bj.JointBinary("preterm ~ smoker", bj.datasets.load("births")).fit()
        >>> fit.save_report("report.html")
        """
        files.write_bytes(Path(path).expanduser(), self._report(self.summary(), plots=True).page())

    def _report(self, summary: Summary, *, plots: bool) -> Report:
        figures = self._plots() if plots else {}
        if plots and len(effects := summary.tables.get("effects", pd.DataFrame())):
            caption = "Estimates and 95% intervals, of the joint model and of the naive one."
            figures = {"effects": Plot(partial(forest.plot_effects, effects), caption, leads=True)} | figures
        return Report.of(summary, self._further_tables(), figures, self.model, self._fitted, self._provenance)

    @cached_property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return regression_table.coefficient_table(self._fitted, self._tables(0.95))

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(regression_table.responses(self._fitted.specification))

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return regression_table.smooth_terms(self._fitted.specification)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in self._statistics() if key != "bic"]

    def __maketables_stat__(self, key: str) -> object:
        return self._statistics().get(key)

    def _statistics(self) -> dict[str, object]:
        """Give the foot of a regression table. A result that is in doubt says so there."""
        found = regression_table.sample_sizes(self._fitted) | {"se_type": regression_table.kind_of_errors(self._fitted)}
        return found | ({} if self._converged else {"Converged": "no"})
