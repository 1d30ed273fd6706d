"""The joint model of when subjects are observed and of what is observed, and its results."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table
from bayesjoint.errors import ConvergenceWarning, InputError, check_count, warn
from bayesjoint.models.base import Model, arguments_of
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.models.result import FurtherTables, Plots, Result, Tables, report
from bayesjoint.numerics.seeds import generator
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.parameters.choices import Priors
from bayesjoint.progress import counted, shown
from bayesjoint.reports.draws import StoredDraws
from bayesjoint.reports.marked import cross, plots, tables
from bayesjoint.reports.tables import term_index
from bayesjoint.reports.writeup.pictures import Plot
from bayesjoint.specifications.marked.fitting import Penalized, refit_resampled
from bayesjoint.specifications.marked.parameters import PENALTIES
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.storage.schema import Contents

if TYPE_CHECKING:
    from xarray import DataTree


class MarkedProcessResult(Result[MarkedSpecification]):
    """The reports of a marked process."""

    model: "MarkedProcess"
    _leading = ("cross_correlations",)

    noise_sd = property(report(tables.noise_sd))
    coefficients = report(tables.coefficients)
    curves = report(tables.curves)
    score_covariance = report(tables.score_covariance)
    scores = report(tables.scores)
    predict = report(tables.predict)
    simulate = report(tables.simulate)
    cross_covariances = report(cross.cross_covariances)
    cross_correlations = report(cross.cross_correlations)
    plot_components = report(plots.plot_components)
    plot_scores = report(plots.plot_scores)
    plot_trajectories = report(plots.plot_trajectories)
    plot_residuals = report(plots.plot_residuals)
    plot_smooths = report(plots.plot_smooths)

    def _parameters(self, level: float) -> Tables:
        return {"cross_correlations": self.cross_correlations(level=level)}

    def _further_tables(self) -> FurtherTables:
        return super()._further_tables() | {"curves": partial(self.curves, interval=True), "scores": self.scores}

    def _plots(self) -> Plots:
        components = "The mean log intensity and the mean value, and how each component moves them."
        check = "A check of fit. Residuals should have no trend in time, and the other points should follow the lines."
        return {
            "components": Plot(self.plot_components, components, leads=True),
            "scores": Plot(self.plot_scores, "The subjects' estimated value scores against their timing scores."),
            "trajectories": Plot(self.plot_trajectories, "Some subjects' fitted trajectories, and what was observed."),
            "residuals": Plot(self.plot_residuals, check),
        }


class MarkedProcessFit(MarkedProcessResult, Fit[MarkedSpecification]):
    """The result of ``MarkedProcess.fit()``, or of its ``bootstrap()``."""

    @property
    def _sample_size(self) -> float:
        return float(self._fitted.specification.loglik.weights.sum())

    @property
    def _objective(self) -> Penalized:
        specification = self._fitted.specification
        return Penalized(specification.loglik, self._fitted.estimate.smoothing_parameters, specification.prior_terms)

    @property
    def smoothing_parameters(self) -> pd.Series:
        """The paper's four ξ. Pass it as ``smoothing=`` to hold them in another fit."""
        return super().smoothing_parameters / self._fitted.specification.smoothing_units

    def smooths(self) -> pd.DataFrame:
        """Tabulate the means and the sets of components.

        Returns
        -------
        DataFrame
            ``edf`` and the ``smoothing_parameter`` ξ, indexed by (equation, term).
        """
        edf = [self._fitted.estimate.edf[at].sum() for at in self._fitted.specification.parameters.penalized]
        return pd.DataFrame({"edf": edf, "smoothing_parameter": self.smoothing_parameters})

    @cached_property
    def boundary(self) -> list[str]:
        """A note if the scores' covariance is estimated as singular, which is not a failure to converge."""
        identified = self._fitted.specification.parameters.identify(self._fitted.estimate.coefficients[None])
        sds = np.linalg.svd(identified.factor[0], compute_uv=False)
        note = "the scores' covariance is singular, so prefer bootstrap() for intervals, or use fewer components"
        return [note] if sds[-1] < 1e-4 else []

    @shown("Bootstrapping")
    def bootstrap(self, replicates: int = 200, *, random_seed: int = 0, executor: Executor | None = None) -> Self:
        """Refit to subjects drawn with replacement, at this fit's smoothing parameters and under its priors.

        Parameters
        ----------
        replicates : int
            The number of refits. Any that do not converge are left out, with a warning.
        random_seed : int
            The same seed gives the same refits.
        executor : concurrent.futures.Executor, optional
            Where to run them.

        Returns
        -------
        MarkedProcessFit
            This fit, with percentile intervals from the refits in every table and plot.
        """
        check_count("replicates", replicates, 2)
        refit = partial(refit_resampled, self._objective, self._fitted.estimate)
        generators = generator(random_seed).spawn(replicates)
        refits = executor.map(refit, generators) if executor else parallel_map(refit, generators)
        vectors = [vector for vector in counted(refits, replicates, "refits") if vector is not None]
        if len(vectors) < 2:
            raise InputError("the bootstrap's refits did not converge. Use fewer components.")
        if failed := replicates - len(vectors):
            warn(f"Left out {failed} of {replicates} refits that did not converge.", ConvergenceWarning)
        used = {"replicates": int(replicates), "random_seed": random_seed}
        return self._with_refits(np.array(vectors))._noting(random_options=used)

    def _with_refits(self, refits: Floats) -> Self:
        draws = StoredDraws(refits[None], self._fitted.estimate.coefficients)
        return type(self)(self.model, replace(self._fitted, draws=draws, complete_draws=draws))

    @property
    def _refits(self) -> Floats | None:
        return self._fitted.draws.vectors if isinstance(self._fitted.draws, StoredDraws) else None

    def _facts(self) -> list[str]:
        if self._refits is None:
            return super()._facts() + [f"At the boundary: {note}" for note in self.boundary]
        return [*super()._facts(), f"intervals from {len(self._refits):,} bootstrap refits"]

    def _log_priors(self, draws: Floats) -> Floats:
        objective = self._objective
        penalties = np.array([objective.penalty(draw)[0] for draw in draws])
        return sum((term(draws[:, at].T) for at, term in objective.priors), -penalties)

    def _contents(self) -> Contents:
        return replace(super()._contents(), refits=self._refits)

    def _complete(self, tree: "DataTree") -> None:
        if self._refits is None:
            super()._complete(tree)
        else:
            tree["posterior"].attrs["approximation"] = "bootstrap over subjects"


class MarkedProcessPosterior(MarkedProcessResult, Posterior[MarkedSpecification]):
    """The result of ``MarkedProcess.sample()``."""

    def smooths(self) -> pd.DataFrame:
        """Tabulate the means and the sets of components.

        Returns
        -------
        DataFrame
            The posterior median ``smoothing_parameter``, on the scale of ξ, indexed by (equation, term).
        """
        medians = np.median(self._fitted.smoothing_draws, axis=0) / self._fitted.specification.smoothing_units
        return pd.DataFrame({"smoothing_parameter": medians}, term_index(PENALTIES))


class MarkedProcess(Model[MarkedSpecification, MarkedProcessFit, MarkedProcessPosterior]):
    """Observation times from a log-Gaussian Cox process, and values from a Gaussian process, with correlated scores.

    Parameters
    ----------
    data : DataFrame
        A row for each observation. A row with blank time and value declares a subject without any.
    subject, value : str
        Those columns.
    time : str or pair of str
        The column of times, or two columns of coordinates in a rectangle.
    domain : pair, optional
        (start, end), or one such for each coordinate. By default the range of the data, which slightly
        overstates the intensity at the edges.
    follow_up : str, optional
        A column with each subject's end of observation. One dimension only.
    components : pair of int
        The numbers of components of the intensity and of the values.
    knots : int
        The cubic splines' interior knots along each axis.
    priors : dict, optional
        They hold in ``fit()`` and in ``sample()``. Print the model to see the keys.

    Notes
    -----
    The components φ and ψ are orthonormal, and a subject's scores (u, v) are jointly normal::

        log intensity(t) = μ(t) + Σ uk φk(t)
        value(t) = ν(t) + Σ vk ψk(t) + noise

    References
    ----------
    Gervini and Baur (2018).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> data = bj.datasets.simulate_marked_process(100, random_seed=1)
    >>> fit = bj.MarkedProcess(data, subject="subject", time="time", value="value", domain=(0, 1)).fit()
    >>> round(fit.noise_sd, 1)
    0.3
    """

    _specification_type = MarkedSpecification
    _fit_type = MarkedProcessFit
    _posterior_type = MarkedProcessPosterior
    _target_accept = 0.9

    def __init__(
        self,
        data: Table,
        *,
        subject: str,
        time: str | Sequence[str],
        value: str,
        domain: ArrayLike | None = None,
        follow_up: str | None = None,
        components: Sequence[int] = (2, 2),
        knots: int = 5,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(data, arguments_of(locals()))

    def fit(self, smoothing: SmoothingOption | Sequence[float] = None) -> MarkedProcessFit:
        """Maximize the penalized likelihood, with the scores integrated out by Laplace's method.

        Priors that were stated hold, and one on a smooth's standard deviation joins the REML criterion.

        Parameters
        ----------
        smoothing : {"reml", "aic"}, dict or four numbers, optional
            The criterion, by default ``"reml"``; or the paper's ξ for the intensity's mean and components and the
            value's mean and components; or some of those by key, such as ``{"value: mean": 1e-6}``.

        Returns
        -------
        MarkedProcessFit

        Notes
        -----
        Over n subjects, with ξ the smoothing parameter of each mean and each set of components, it maximizes::

            Σ log ∫ p(times, values | scores) p(scores) d scores / n − Σ ξ · roughness

        References
        ----------
        Gervini and Baur (2018).

        Examples
        --------
        >>> import bayesjoint as bj
        >>> columns = {"subject": "subject", "time": "time", "value": "value"}
        >>> fit = bj.MarkedProcess(bj.datasets.load("visits"), **columns, domain=(0, 1), components=(1, 1)).fit()
        >>> fit.converged
        True
        """
        return self._fit({"smoothing": smoothing})
