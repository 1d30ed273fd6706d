"""The reports that every fit and posterior has."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import name_rows
from bayesjoint.errors import DataWarning, InputError, check_count, listing, warn
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.reports import smooth_grids as effects
from bayesjoint.reports.draws import STATISTICS, Draws, side_by_side
from bayesjoint.reports.fitted import Reported
from bayesjoint.reports.summary import Summary
from bayesjoint.storage import files
from bayesjoint.terms.layout import Placed
from bayesjoint.terms.smooth import Smooth

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree


def term_index(labels: Sequence[tuple[str, ...]], names: Sequence[str] = ("equation", "term")) -> pd.MultiIndex:
    """Index a table in the model's order, and in a way that lets ``.loc[equation]`` work without a warning."""
    columns = [pd.factorize(np.array([label[k] for label in labels], dtype=object)) for k in range(len(names))]
    return pd.MultiIndex([levels for _, levels in columns], [codes for codes, _ in columns], names=names)


class Result(Draws):
    """A fitted model.

    Attributes
    ----------
    model
        The model that was fitted.
    problems : list of str
        Reasons to distrust the result. It is empty if there are none.
    """

    model: Reported
    _groups: Sequence[ParameterBlock]

    @property
    @abstractmethod
    def problems(self) -> list[str]:
        """Reasons to distrust the result."""

    @abstractmethod
    def _facts(self) -> list[str]:
        """Describe how the result was obtained."""

    @abstractmethod
    def _smoothing_draws(self) -> Floats:
        """Give the smoothing parameters that go with each draw."""

    @abstractmethod
    def _complete(self, tree: "DataTree") -> None:
        """Add what only this kind of result knows to its ArviZ export."""

    @abstractmethod
    def _saved(self) -> dict[str, Any]:
        """Give what a saved file must hold besides the model."""

    @abstractmethod
    def smooths(self) -> pd.DataFrame:
        """Tabulate the smooth terms."""

    @property
    def _converged(self) -> bool:
        return not self.problems

    def _checks(self) -> list[str]:
        """Hold the result to the data, and give the doubts that are no failure of its search or its sampler."""
        return []

    @cached_property
    def _cautions(self) -> list[str]:
        """What is warned of, and shown in the summary, beside the `problems`."""
        if not self.model.outdated:
            return self._checks()
        outdated = (
            f"An earlier release made this result, and it keeps its numbers, but {'; '.join(self.model.outdated)}."
            " Build the model anew and refit it."
        )
        return [outdated, *self._checks()]

    @property
    def _complete_draws(self) -> Draws:
        """The draws with any latent effects appended, as the likelihood of a row needs them."""
        return self

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parametric terms.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (equation, term).
        """
        labels, function = self.model.natural_coefficients()
        return pd.DataFrame(self._smooth_function(function, level).T, term_index(labels), STATISTICS)

    def smooth_effect(self, equation: str, term: str, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate one smooth term on the scale of its predictor.

        A term that sums to zero has the uncertainty of the intercept added to its interval, which gives
        better coverage where the curve is nearly straight (Marra and Wood 2012).

        Parameters
        ----------
        equation, term : str
            As in ``smooths()``.
        data : DataFrame, optional
            Where to evaluate it. The default is a grid over the fitted values, or each level.
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the covariates. With a numeric ``by``
            it is the effect of one unit of that variable.
        """
        found = self.model.layout.find_smooths(f"{equation}: {term}")
        if len(found) > 1:
            raise InputError(f"{term} has several curves. Name one of {listing(p.term.label for p, _ in found)}.")
        return self._effect(found[0][0], data, level)

    def _effect(self, placed: Placed, data: Any, level: float) -> pd.DataFrame:
        smooth = placed.term
        if not isinstance(smooth, Smooth):
            raise InputError(f"{smooth.label} is not a function of covariates. Use predict().")
        names = smooth.coordinates.columns
        frame = (
            self.model.rows.frame[list(dict.fromkeys(names))] if data is None else self.model.covariates(data, names)
        )
        points, index = effects.grid(smooth, frame.dropna()) if data is None else effects.rows(smooth, frame)
        curve, with_mean = effects.columns(self.model.layout, placed, smooth, points)
        values = self._linear(with_mean, level)
        shift = self._linear(curve, None)[0] - values[0]
        return pd.DataFrame((values + np.outer([1, 0, 1, 1], shift)).T, index, STATISTICS)

    def _predictions(self, values: Floats, names: Sequence[Any], frame: pd.DataFrame, data: Any) -> pd.DataFrame:
        """Label what ``predict()`` found, and warn if rows of new data are left blank."""
        if data is not None and (blank := np.isnan(values[0]).any(axis=1)).any():
            warn(f"Missing values leave predictions blank in {name_rows(frame, blank)}.", DataWarning)
        return side_by_side(values, names, frame.index)

    def _curves(self) -> list[Placed]:
        return [placed for placed in self.model.layout.smooths if isinstance(placed.term, Smooth)]

    def plot_smooths(self, terms: str | Sequence[str] | None = None, *, level: float = 0.95) -> "Figure":
        """Plot the smooth terms: curves with bands and a rug, surfaces, maps and effects by level.

        Parameters
        ----------
        terms : str or sequence of str, optional
            Which to draw, each as ``"term"`` or ``"equation: term"``. The default is all.
        level : float
            The probability in each band.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesjoint.reports.plots.smooths import plot_smooths

        chosen = self._curves()
        if terms is not None:
            keys = [terms] if isinstance(terms, str) else terms
            chosen = [placed for key in keys for placed, _ in self.model.layout.find_smooths(key)]
        if not chosen:
            raise InputError("the model has no smooth terms to plot.")
        return plot_smooths([(placed, self._effect(placed, None, level)) for placed in chosen], self.model)

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        """Give the summary's tables, by name."""
        return {"coefficients": self.coefficients(level=level), "smooths": self.smooths()}

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        """Give tables for a full report that are too slow for ``summary()``."""
        return {}

    def _figures(self) -> dict[str, "Figure"]:
        """Give the figures of a full report, by name."""
        return {"smooths": self.plot_smooths()} if self._curves() else {}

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
        title, *equations = self.model.headline
        rows = self.model.rows
        count = f"{len(rows):,} rows"
        count += f", {rows.counts.missing:,} dropped for missing values" if rows.counts.missing else ""
        count += f", {rows.counts.weightless:,} left out for zero weight" if rows.counts.weightless else ""
        tables = self._tables(level)
        return Summary(
            title,
            [*equations, f"{count}; {100 * level:g}% intervals", *self._facts()],
            self.problems + self._cautions,
            tables,
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(self._facts())}>"

    @cached_property
    def idata(self) -> "DataTree":
        """The draws for ArviZ: ``to_idata()`` with its defaults, computed once."""
        return self.to_idata()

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
            Whether to add each row's log-likelihood under each draw. By default it is added unless it would
            take over 2 GB, and then a warning says so.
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
        from bayesjoint.reports import export
        from bayesjoint.reports.response_view import ResponseView

        model = self.model
        model.rows.require_in_memory("the export to ArviZ")
        check_count("random_seed", random_seed, 0)
        chains = self._complete_draws._chains
        if log_likelihood is None and model.composite:
            log_likelihood = False
        if log_likelihood is not False or predictive or prior:
            model = export.unweighted(model, chains[0, 0])
        view = None if response is None else ResponseView.of(model, response)
        tree = export.base_tree(model, self._groups, chains, self._smoothing_draws())
        export.add_log_likelihood(tree, model, chains, log_likelihood)
        if predictive:
            export.add_predictive(tree, model, chains, random_seed)
        if prior:
            export.add_prior(tree, model, self._groups, random_seed)
        if view:
            view.narrow(tree, chains, random_seed)
        self._complete(tree)
        return tree

    def save(self, path: str | PathLike[str], *, log_likelihood: bool = False) -> None:
        """Write one NetCDF file that ``bayesjoint.load`` and ArviZ both open.

        The file holds the table's index and every column that the model reads, so guard it as you do the data.

        Parameters
        ----------
        path : str or Path
            By convention it ends in ``.nc``. A file that is there is replaced, once the new one is whole.
        log_likelihood : bool
            Add the large group that ArviZ's ``loo`` needs. A loaded result can compute it anyway.
        """
        model = self.model
        model.rows.require_in_memory("saving")
        witness = self._complete_draws._chains[0, 0]
        contents = {
            "model": type(model).__name__,
            "arguments": model.arguments,
            "data": model.table[list(model.rows.frame.columns)],
            "resolved": model.resolved(),
            "groups": model.stored_groups(self._groups),
            "witness": (witness, model.witness(witness)),
        }
        files.write(Path(path).expanduser(), self.to_idata(log_likelihood=log_likelihood), contents | self._saved())
