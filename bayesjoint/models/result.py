"""What every fit and posterior has: a model, what was found of it, and the reports that take those."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, Self

import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.errors import ConvergenceWarning, DataWarning, collected, warn
from bayesjoint.progress import shown
from bayesjoint.reports import ratios, terms
from bayesjoint.reports.fitted import Fitted, at_maximum
from bayesjoint.reports.plots import forest, smooths, style
from bayesjoint.reports.typical_rows import plot_predictions
from bayesjoint.reports.writeup import regression_table, reproduction
from bayesjoint.reports.writeup.page import Report
from bayesjoint.reports.writeup.pictures import Plot
from bayesjoint.reports.writeup.summary import Summary, optional
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.source import Source
from bayesjoint.storage import files
from bayesjoint.storage.provenance import Provenance
from bayesjoint.storage.schema import Contents

if TYPE_CHECKING:
    from xarray import DataTree

type Tables = dict[str, pd.DataFrame]
type FurtherTables = dict[str, Callable[[], pd.DataFrame]]
type Plots = dict[str, Plot]


def report[S: Specification, **P, R](
    function: Callable[Concatenate[Fitted[S], P], R],
) -> "Callable[Concatenate[Result[Any], P], R]":
    """Make a report a method of results, with its own signature and docstring."""

    @wraps(function)
    def method(self: "Result[S]", /, *arguments: P.args, **options: P.kwargs) -> R:
        return function(self._fitted, *arguments, **options)

    return shown(f"Computing {function.__name__.removeprefix('fitted_')}()")(method)


class Result[S: Specification](ABC):
    """A fitted model. ``model`` is the model that was fitted, whose class each subclass names."""

    #: The tables that say what the model is for, with which its summary begins.
    _leading: ClassVar[Sequence[str]]

    def __init__(self, model: object, fitted: Fitted[S]) -> None:
        self.model = model
        self._fitted = fitted
        self._provenance = Provenance()

    def _noting(self, **provenance: Any) -> Self:
        self._provenance = replace(self._provenance, **provenance)
        return self

    coefficients = report(terms.coefficients)
    smooth_effect = report(terms.smooth_effect)
    plot_smooths = report(smooths.plot_smooths)
    plot_predictions = report(plot_predictions)

    @property
    @abstractmethod
    def problems(self) -> list[str]:
        """Reasons to distrust the result. It is empty if there are none."""

    @abstractmethod
    def smooths(self) -> pd.DataFrame:
        """Tabulate the smooth terms."""

    @abstractmethod
    def _facts(self) -> list[str]:
        """Describe how the result was obtained."""

    @abstractmethod
    def _complete(self, tree: "DataTree") -> None:
        """Add what only this kind of result knows to its ArviZ export."""

    def _judge_draws(self, notes: dict[str, object], logliks: Floats) -> None:
        """Note what each draw's log-likelihood says of the draws, once an export has computed those."""
        return

    @property
    def _converged(self) -> bool:
        return not self.problems

    def _checks(self) -> list[str]:
        """Hold the result to the data, and give the doubts that are no failure of its search or its sampler."""
        return []

    @cached_property
    def _cautions(self) -> list[str]:
        """What is warned of, and shown in the summary, beside the `problems`."""
        faults = "; ".join(self._fitted.stated.source.outdated)
        outdated = f"An earlier release made this result, and it keeps its numbers, but {faults}."
        cautions = [f"{outdated} Build the model anew and refit it."] * bool(faults)
        if (sandwich := self._fitted.estimate.sandwich) and sandwich.indefinite:
            cautions.append(
                "The two-way covariance was not positive definite, as when one way has few clusters, and its negative"
                " eigenvalues were set to zero. Compare the standard errors with those of each way alone."
            )
        return cautions + self._checks()

    def _announced(self) -> Self:
        for problem in self.problems:
            warn(problem, ConvergenceWarning)
        for caution in self._cautions:
            warn(caution, DataWarning)
        return self

    def ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients that are log ratios as odds, rate or hazard ratios.

        Intercepts, cut points, strata and the equations of other links are left out. So is a coefficient that changes
        with time, with a warning.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            The columns of `coefficients`, and the kind of ``ratio``. The estimate and the interval's ends are
            exponentials, so a posterior's estimate is a geometric mean. ``se`` is by the delta method.

        Notes
        -----
        The ratio is exp(β) for one unit of a column, with the others held. It is within a group, if the model has
        groups; among the counts that are no extra zeros; and for an interaction a ratio of two ratios.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> fit = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"), links="logit").fit()
        >>> fit.ratios()["ratio"].tolist()
        ['odds ratio', 'odds ratio']
        """
        return ratios.ratios(self._fitted.specification, self.coefficients(level=level))

    def plot_coefficients(
        self,
        equation: str | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        ratios: bool = False,
        level: float = 0.95,
        ax: style.Panels = None,
    ) -> style.Figure:
        """Draw a forest plot of the coefficients, with a panel for each equation.

        Parameters
        ----------
        equation : str, optional
            One equation, as in `coefficients`. By default all.
        terms : str or sequence of str, optional
            Terms as the formula writes them, or rows of `coefficients`. By default all but intercepts and cut points.
        ratios : bool
            Draw `ratios`, on a log scale.
        level : float
            The probability in each interval.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel. By default a new figure. Another model's plot on the same axes shares
            its rows, in the next colour, and ``ax.legend(["crude", "adjusted"])`` names them.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesjoint as bj
        >>> fit = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"), links="logit").fit()
        >>> fit.plot_coefficients(ratios=True).axes[0].get_xlabel()
        'odds ratio'
        """
        table = (self.ratios if ratios else self.coefficients)(level=level)
        return forest.plot_coefficients(self._fitted.specification, table, equation, terms, ax)

    def _tables(self, level: float) -> Tables:
        """Give the summary's tables of parameters and their tests, by name."""
        return {"coefficients": self.coefficients(level=level), "smooths": self.smooths()} | self._parameters(level)

    @abstractmethod
    def _parameters(self, level: float) -> Tables:
        """Give those of the parameters that are no coefficients, such as variances."""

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
        return regression_table.coefficient_table(self._fitted, self.coefficients(), self._parameters(0.95))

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

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(self._facts())}>"

    @cached_property
    def idata(self) -> "DataTree":
        """The draws for ArviZ: ``to_idata()`` with its defaults, computed once."""
        return self.to_idata()

    @shown("Exporting to ArviZ")
    def to_idata(
        self,
        *,
        log_likelihood: bool | None = None,
        prior: bool = False,
        predictive: bool = False,
        random_seed: int = 0,
        response: str | None = None,
    ) -> "DataTree":
        """Export the draws for ArviZ.

        ArviZ knows no weights, so where it gets log-likelihoods or predictive draws, each row is repeated as often
        as its weight says. A warning tells if that cannot be done.

        Parameters
        ----------
        log_likelihood : bool, optional
            Whether to add each row's log-likelihood under each draw. By default it is added unless the model has a
            sampling design, which ArviZ ignores. A large one is computed only when it is read.
        prior : bool
            Add the groups ``prior`` and ``prior_predictive``, drawn from the PyMC model.
        predictive : bool
            Add ``posterior_predictive``.
        random_seed : int
            The seed of those draws.
        response : str, optional
            Give a view for ``loo_pit`` and ArviZ's other leave-one-out checks, in which this response's data, its
            predictive draws and the log-likelihood share its name. The log-likelihood is still that of the whole
            row, which is what is left out. Under selection the view has the rows where the response is seen, and
            posterior predictive draws given that it is.

        Returns
        -------
        xarray.DataTree

        References
        ----------
        Kumar et al. (2019); Vehtari, Gelman and Gabry (2017) for leave-one-out.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> sorted(model.fit().to_idata(predictive=True).children)
        ['log_likelihood', 'observed_data', 'posterior', 'posterior_predictive']
        """
        from bayesjoint.reports.export import exported

        notes: dict[str, object] = {}
        when_read = partial(self._judge_draws, notes)
        tree = exported(self._fitted, log_likelihood, prior, predictive, random_seed, response, when_read)
        tree["posterior"].attrs |= notes
        self._complete(tree)
        return tree

    @shown("Saving")
    def save(self, path: str | PathLike[str], *, log_likelihood: bool = False) -> None:
        """Write one NetCDF file that ``bayesjoint.load`` and ArviZ both open.

        The file holds the table's index and every column that the model reads, so guard it as you do the data.
        A fit on a Dask table is saved with a few of its rows, which have every level and range.

        Parameters
        ----------
        path : str or Path
            By convention it ends in ``.nc``. A file that is there is replaced, once the new one is whole.
        log_likelihood : bool
            Add the large group that ArviZ's ``loo`` needs. A loaded result can compute it anyway.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> model.fit().save("fit.nc")
        """
        files.write(Path(path).expanduser(), self.to_idata(log_likelihood=log_likelihood), self._contents())

    def _contents(self) -> Contents:
        fitted = self._fitted
        stated = fitted.stated
        source = replace(stated.source, table=stated.source.table[list(stated.rows.frame.columns)])
        if isinstance(stated.rows, PartitionedRows):
            stated, source = self._without_rows(stated.rows)
        probe = fitted.complete_draws.chains[0, 0]
        return Contents(
            model=type(self.model).__name__,
            source=source,
            stated_blocks=fitted.stated.blocks,
            blocks=fitted.specification.blocks,
            options=fitted.options,
            estimate=fitted.estimate,
            fingerprint=(probe, stated.fingerprint(probe)),
            states=None if fitted.chains is None else fitted.chains.states,
            provenance=self._provenance,
        )

    def _without_rows(self, rows: PartitionedRows) -> tuple[S, Source]:
        """Rehearse opening and summarizing the saved result, so that its few rows keep the totals that this needs."""
        fitted = self._fitted
        few = rows.thinned()
        few.remembered("findings at 0.95", partial(self._noted_findings, 0.95))
        source = fitted.stated.source
        source = replace(source, table=few.frame.head(0), learned=source.learned | {"rows": few})
        with collected():
            stated = fitted.stated.of(source)
            specification = replace(stated, blocks=fitted.specification.blocks)
            type(self)(self.model, at_maximum(stated, specification, fitted.options, fitted.estimate)).summary()
        return stated, replace(source, learned=source.learned | {"rows": replace(few, parts=())})
