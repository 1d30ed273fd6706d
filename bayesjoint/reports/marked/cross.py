"""The fit of a marked process, its bootstrap, and its posterior."""

from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, check_choice, check_count, warn
from bayesjoint.estimation.linear_algebra import forced_inverse
from bayesjoint.models.fit import Fit, normal_statistics
from bayesjoint.models.posterior import Posterior
from bayesjoint.models.result import term_index
from bayesjoint.numerics.seeds import generator
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.reports.draws import STATISTICS
from bayesjoint.reports.marked.plots import MarkedReports
from bayesjoint.specifications.marked.fitting import Penalized, refit_resampled
from bayesjoint.specifications.marked.variables import PENALTIES

#: Below this many subjects for each parameter, the sum of squared scores gives intervals that are too wide.
_SUBJECTS_PER_PARAMETER = 4
_STEP = 1e-6


class MarkedProcessFit(MarkedReports, Fit):
    """The result of ``MarkedProcess.fit()``."""

    @property
    def _sample_size(self) -> float:
        return float(self.model.process.weights.sum())

    @property
    def smoothing_parameters(self) -> pd.Series:
        """The paper's four ξ. Pass it as ``smoothing=`` to hold them in another fit."""
        return super().smoothing_parameters / self.model.smoothing_units

    def smooths(self) -> pd.DataFrame:
        """Tabulate the means and the sets of components.

        Returns
        -------
        DataFrame
            ``edf`` and the ``smoothing_parameter`` ξ, indexed by (equation, term).
        """
        edf = [self._estimate.edf[at].sum() for at in self.model.parameters.penalized]
        return pd.DataFrame({"edf": edf, "smoothing_parameter": self.smoothing_parameters})

    def to_pymc(self) -> Any:
        """Build the PyMC model whose mode is this fit.

        Returns
        -------
        pymc.Model
        """
        return self.model.fitted_pymc_model(self)

    def _cross_table(self, correlations: bool, level: float, **options: Any) -> pd.DataFrame:
        if options.keys() - {"information"}:
            return super()._cross_table(correlations, level, **options)
        information = options.get("information", "observed")
        check_choice("information", information, ("observed", "scores"))
        covariance = self._estimate.covariance if information == "observed" else self._from_scores()
        steps = _STEP * np.eye(len(self._mode))
        estimate = self._cross(self._mode[None], correlations)[0]
        above, below = (self._cross(self._mode + sign * steps, correlations) for sign in (1, -1))
        slopes = (above - below) / (2 * _STEP)
        found = normal_statistics(estimate, (covariance @ slopes * slopes).sum(axis=0), level)
        if correlations:  # On Fisher's scale, so that the interval stays within ±1.
            with np.errstate(all="ignore"):
                found[2:] = np.tanh(np.arctanh(estimate) + (found[2:] - estimate) / (1 - estimate**2))
        return pd.DataFrame(
            found.T, pd.MultiIndex.from_product(self._rotated.score_names, names=["u", "v"]), STATISTICS
        )

    def _from_scores(self) -> Floats:
        """Give the paper's covariance. Our free coordinates span its tangent space, so it needs no projection."""
        free = np.diag(self._estimate.covariance) > 0
        gradients, covariance = self.model.process.gradients(self._mode)[:, free], np.zeros((len(free),) * 2)
        counts = f"{len(gradients):,} subjects for {free.sum()} parameters"
        if len(gradients) <= free.sum():
            raise InputError(f"information='scores' is singular with {counts}. Use the default or bootstrap().")
        if len(gradients) < _SUBJECTS_PER_PARAMETER * free.sum():
            warn(
                f"With {counts}, information='scores' gives intervals far too wide. Use the default or bootstrap().",
                DataWarning,
            )
        covariance[np.ix_(free, free)] = forced_inverse(gradients.T @ gradients)
        return covariance

    @cached_property
    def boundary(self) -> list[str]:
        """A note if the scores' covariance is estimated as singular, which is not a failure to converge."""
        sds = np.linalg.svd(self.model.parameters.identify(self._mode[None]).factor[0], compute_uv=False)
        note = "the scores' covariance is singular, so prefer bootstrap() for intervals, or use fewer components"
        return [note] if sds[-1] < 1e-4 else []

    def _facts(self) -> list[str]:
        return super()._facts() + [f"At the boundary: {note}" for note in self.boundary]

    def _log_priors(self) -> Floats:
        objective = Penalized(self.model.process, self._estimate.smoothing_parameters)
        return -np.array([objective.penalty(draw)[0] for draw in self._draws])

    def bootstrap(
        self, replicates: int = 200, *, random_seed: int = 0, executor: Executor | None = None
    ) -> "MarkedProcessBootstrap":
        """Refit to subjects drawn with replacement, at this fit's smoothing parameters.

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
        MarkedProcessBootstrap
            This fit, with percentile intervals from the refits in every table and plot.
        """
        check_count("replicates", replicates, 2)
        refit = partial(refit_resampled, self.model.process, self._estimate)
        generators = generator(random_seed).spawn(replicates)
        vectors = [
            vector for vector in (executor.map if executor else parallel_map)(refit, generators) if vector is not None
        ]
        if len(vectors) < 2:
            raise InputError("the bootstrap's refits did not converge. Use fewer components.")
        if len(vectors) < replicates:
            warn(
                f"Left out {replicates - len(vectors)} of {replicates} refits that did not converge.",
                ConvergenceWarning,
            )
        return MarkedProcessBootstrap(self, np.array(vectors))


class MarkedProcessBootstrap(MarkedProcessFit):
    """The result of ``MarkedProcessFit.bootstrap()``."""

    def __init__(self, fit: MarkedProcessFit, refits: Floats) -> None:
        super().__init__(fit.model, fit._estimate, fit._groups, fit._method, fit._options)
        self._refits = refits

    @property
    def _chains(self) -> Floats:
        return self._refits[None]

    def _cross_table(self, correlations: bool, level: float, **options: Any) -> pd.DataFrame:
        return MarkedReports._cross_table(self, correlations, level, **options)

    def _facts(self) -> list[str]:
        return [*Fit._facts(self), f"intervals from {len(self._refits):,} bootstrap refits"]

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"bootstrap": self._refits}

    def _complete(self, tree: Any) -> None:
        tree["posterior"].attrs["approximation"] = "bootstrap over subjects"


class MarkedProcessPosterior(MarkedReports, Posterior):
    """The result of ``MarkedProcess.sample()``."""

    def smooths(self) -> pd.DataFrame:
        """Tabulate the means and the sets of components.

        Returns
        -------
        DataFrame
            The posterior median ``smoothing_parameter``, on the scale of ξ, indexed by (equation, term).
        """
        medians = np.median(self._smoothing_draws(), axis=0) / self.model.smoothing_units
        return pd.DataFrame({"smoothing_parameter": medians}, term_index(PENALTIES))
