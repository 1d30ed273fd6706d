"""The penalized maximum, with the Gaussian approximation around it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayesjoint.arrays import Floats
from bayesjoint.errors import ConvergenceWarning, warn
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.linear_algebra import square_root
from bayesjoint.models.result import Result, term_index
from bayesjoint.numerics.complex_step import Analytic, along, with_jacobian
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.reports.draws import row_slices, tail_probabilities
from bayesjoint.reports.fitted import Reported
from bayesjoint.reports.smooth_test import smooth_p_value
from bayesjoint.terms.design import Columns
from bayesjoint.terms.layout import Placed

if TYPE_CHECKING:
    from xarray import DataTree

_CHAINS, _LENGTH = 4, 500
_HIGHEST_PARETO_K = 0.7


class Fit(Result):
    """The result of ``fit()``. Estimates are at the maximum; intervals come from its Gaussian approximation."""

    def __init__(
        self,
        model: Reported,
        estimate: Estimate,
        groups: Sequence[ParameterBlock],
        method: str,
        options: dict[str, Any],
    ) -> None:
        self.model, self._estimate, self._method = model, estimate, method
        #: The arguments of ``fit()``, for refits.
        self._options = options
        self._groups = [group.as_fitted(estimate.smoothing_parameters) for group in groups]

    @cached_property
    def problems(self) -> list[str]:
        """Why the fit is not an ordinary maximum. It is empty if the fit converged."""
        return self.model.explain(self._estimate)

    @property
    def converged(self) -> bool:
        """Whether the gradient vanished at a finite point where the Hessian is negative definite."""
        return not self.problems

    @property
    def _converged(self) -> bool:
        return self.converged

    @property
    def loglik(self) -> float:
        """The log-likelihood, without penalties and with all constants."""
        return self._estimate.loglik

    @property
    def edf(self) -> float:
        """The effective number of parameters."""
        return float(self._estimate.edf.sum())

    @property
    def aic(self) -> float:
        """-2 loglik + 2 edf."""
        return self._estimate.aic

    @property
    def bic(self) -> float:
        """-2 loglik + log(n) edf, where n is the total weight."""
        return float(np.log(self._sample_size) * self.edf - 2 * self.loglik)

    @property
    def _sample_size(self) -> float:
        return self.model.rows.counts.weight

    @property
    def n_obs(self) -> int:
        """The number of rows fitted."""
        return len(self.model.rows)

    @property
    def smoothing_parameters(self) -> pd.Series:
        """Each penalty's strength, by (equation, term). Pass it as ``smoothing=`` to hold them in another fit."""
        index = term_index(self.model.layout.penalty_labels())
        return pd.Series(self._estimate.smoothing_parameters, index, name="smoothing_parameter")

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parametric terms.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and the Wald ``p_value``, indexed by (equation, term).
        """
        table = super().coefficients(level=level)
        table.loc[table["se"] == 0, ["se", "lower", "upper"]] = np.nan  # Held at a limit.
        return table.assign(p_value=2 * ndtr(-abs(table["estimate"] / table["se"])))

    def smooths(self) -> pd.DataFrame:
        """Tabulate the smooth terms.

        Returns
        -------
        DataFrame
            ``edf``, ``smoothing_parameter`` (a tuple for a tensor product) and the ``p_value`` of Wood (2013)
            for the term being zero, indexed by (equation, term). In a multilevel model, a term that varies between
            groups is tested with its smoothness and the groups' variances chosen by REML.
        """
        labels, rows, estimate = [], [], self._estimate
        p_values = self._test_smooths()
        for placed in self.model.layout.penalized:
            strengths = estimate.smoothing_parameters[placed.penalty_positions]
            p_value = p_values.get(placed, np.nan)
            strength = strengths[0] if len(strengths) == 1 else tuple(strengths.tolist())
            labels += [(equation, placed.term.label) for equation in placed.equations]
            rows += [(estimate.edf[placed.positions].sum(), strength, p_value)] * len(placed.equations)
        return pd.DataFrame(rows, term_index(labels), ["edf", "smoothing_parameter", "p_value"])

    def _test_smooths(self) -> dict[Placed, float]:
        estimate = self._estimate
        penalty = estimate.smoothing_parameters @ self.model.layout.penalties
        return {term: smooth_p_value(estimate, term.positions, penalty[term.positions]) for term in self._curves()}

    def to_pymc(self) -> Any:
        """Build the PyMC model whose mode is this fit.

        Returns
        -------
        pymc.Model
            Smoothing parameters are held at their fitted values, and priors that were not stated are flat.
        """
        return self.model.pymc_model(self._groups, self._estimate)

    @cached_property
    def pareto_k(self) -> float:
        """How far the posterior's tails exceed the Gaussian approximation's (Vehtari et al. 2024).

        Above 0.7 the approximation is not reliable, and intervals should come from ``sample()``.
        """
        from arviz_stats.base import array_stats

        self.model.rows.require_in_memory("the Pareto k")
        log_ratio = self._total_logliks() + self._log_priors() + (self._standard_draws**2).sum(axis=1) / 2
        log_ratio = np.nan_to_num(log_ratio, nan=-np.inf)
        return float(array_stats.psislw(-np.maximum(log_ratio - log_ratio.max(), -1e3))[1])

    def _log_priors(self) -> Floats:
        found = (group.log_priors(self._draws, self._smoothing_draws()) for group in self._groups)
        return sum((values for priors in found for values in priors.values()), np.zeros(len(self._draws)))

    def _total_logliks(self) -> Floats:
        parts = row_slices(len(self._draws), len(self.model.observed.values))
        return np.concatenate([self.model.pointwise(self._draws[part]).sum(axis=1) for part in parts])

    @property
    def _mode(self) -> Floats:
        return self._estimate.coefficients

    @cached_property
    def _standard_draws(self) -> Floats:
        """Normal draws in mirrored pairs with exactly unit covariance, which removes most Monte Carlo error."""
        rng, size = np.random.default_rng(0), len(self._mode)
        half = rng.normal(size=(_CHAINS * _LENGTH // 2, size))
        if 2 * size < len(half):
            half = np.linalg.solve(np.linalg.cholesky(half.T @ half / (len(half) - 0.5)), half.T).T
        return np.asarray(rng.permutation(np.vstack([half, -half])) * (np.diag(self._estimate.covariance) > 0))

    @cached_property
    def _chains(self) -> Floats:
        steps = self._standard_draws @ square_root(self._estimate.covariance).T
        draws = self._mode + steps
        for chart in self.model.charts(self._estimate):
            centre = self._mode[chart.positions]
            moved = chart.forward(centre[:, None]) + along(chart.forward, centre, steps[:, chart.positions].T)
            # Only a fit that did not converge has draws this far out, where the chart would overflow.
            draws[:, chart.positions] = chart.backward(np.clip(moved, -30, 30)).T
        return draws.reshape(_CHAINS, _LENGTH, -1)

    def _linear(self, columns: Columns, level: float | None) -> Floats:
        """Give exact statistics: a linear function of a Gaussian needs no draws."""
        estimate = columns(self._mode)
        if level is None:
            return estimate[None]
        variances = []
        for rows in row_slices(len(columns), len(self._mode)):
            matrix, positions = columns.take(rows).dense()
            variances.append((matrix @ self._estimate.covariance[np.ix_(positions, positions)] * matrix).sum(axis=1))
        return normal_statistics(estimate, np.where(np.isnan(estimate), np.nan, np.concatenate(variances)), level)

    def _smooth_function(self, function: Analytic, level: float) -> Floats:
        """Use the delta method."""
        estimate, slopes = with_jacobian(function, self._mode)
        return normal_statistics(estimate, (slopes @ self._estimate.covariance * slopes).sum(axis=1), level)

    def _smoothing_draws(self) -> Floats:
        return np.tile(self._estimate.smoothing_parameters, (len(self._draws), 1))

    def _facts(self) -> list[str]:
        return [
            f"{self._method}: {'converged' if self.converged else 'NOT CONVERGED'}",
            f"log-likelihood {self.loglik:.2f}, edf {self.edf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]

    def _saved(self) -> dict[str, Any]:
        return {"estimate": self._estimate, "method": self._method, "options": self._options}

    def _complete(self, tree: "DataTree") -> None:
        tree["posterior"].attrs["approximation"] = "Gaussian at the penalized maximum"
        if "log_likelihood" in tree:
            tree["posterior"].attrs["pareto_k"] = self.pareto_k
            if self.pareto_k > _HIGHEST_PARETO_K:
                warn(
                    f"These draws come from a Gaussian approximation whose Pareto k is {self.pareto_k:.2f}, above"
                    f" {_HIGHEST_PARETO_K}: the posterior has another shape. Use sample() for reliable draws.",
                    ConvergenceWarning,
                )


def normal_statistics(estimate: Floats, variance: Floats, level: float) -> Floats:
    """Give the estimate, standard error and interval of normal quantities."""
    se = np.sqrt(np.maximum(variance, 0))
    return np.stack([estimate, se, *(estimate + np.outer(ndtri(tail_probabilities(level)), se))])
