"""What every fit and posterior has: a model, what was found of it, and the reports that take those."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, Self

import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.errors import ConvergenceWarning, DataWarning, collected, warn
from bayesjoint.progress import shown
from bayesjoint.reports import terms
from bayesjoint.reports.fitted import Fitted, at_maximum
from bayesjoint.reports.plots import smooths
from bayesjoint.reports.summary import Summary
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.source import Source
from bayesjoint.storage import files
from bayesjoint.storage.schema import Contents

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

type Figures = dict[str, "Figure"]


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

    def __init__(self, model: object, fitted: Fitted[S]) -> None:
        self.model = model
        self._fitted = fitted

    coefficients = report(terms.coefficients)
    smooth_effect = report(terms.smooth_effect)
    plot_smooths = report(smooths.plot_smooths)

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

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        """Give the summary's tables, by name."""
        return {"coefficients": self.coefficients(level=level), "smooths": self.smooths()}

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        """Give tables for a full report that are too slow for ``summary()``."""
        return {}

    def _figures(self) -> Figures:
        """Give the figures of a full report, by name."""
        return {"smooths": self.plot_smooths()} if terms.curves(self._fitted.specification.layout) else {}

    @shown("Computing summary()")
    def summary(self, *, level: float = 0.95) -> Summary:
        """Report the result.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        Summary
            It prints as text, and shows as HTML in a notebook.
        """
        title, *equations = self._fitted.specification.headline
        counts = self._fitted.specification.rows.counts
        count = f"{counts.used:,} rows"
        count += f", {counts.missing:,} dropped for missing values" if counts.missing else ""
        count += f", {counts.weightless:,} left out for zero weight" if counts.weightless else ""
        count += f", {counts.outside:,} outside the subset" if counts.outside else ""
        tables = self._tables(level)
        design = self._fitted.specification.sampling
        facts = [*equations, f"{count}; {100 * level:g}% intervals", *([str(design)] if design else []), *self._facts()]
        return Summary(title, facts, self.problems + self._cautions, tables)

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
        )

    def _without_rows(self, rows: PartitionedRows) -> tuple[S, Source]:
        """Rehearse opening and summarizing the saved result, so that its few rows keep the totals that this needs."""
        fitted = self._fitted
        few = rows.thinned()
        source = fitted.stated.source
        source = replace(source, table=few.frame.head(0), learned=source.learned | {"rows": few})
        with collected():
            stated = fitted.stated.of(source)
            specification = replace(stated, blocks=fitted.specification.blocks)
            type(self)(self.model, at_maximum(stated, specification, fitted.options, fitted.estimate)).summary()
        return stated, replace(source, learned=source.learned | {"rows": replace(few, parts=())})
