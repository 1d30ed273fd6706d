"""The penalized maximum, with the Gaussian approximation around it."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import ConvergenceWarning, warn
from bayesjoint.models.result import Result
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.progress import shown, working
from bayesjoint.reports import diagnostics, terms
from bayesjoint.reports.draws import GaussianApproximation
from bayesjoint.reports.fitted import at_maximum
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.layout import Placed

if TYPE_CHECKING:
    from xarray import DataTree

    from bayesjoint.bayes.graph import PymcModel

_HIGHEST_PARETO_K = 0.7


class Fit[S: Specification](Result[S]):
    """The result of ``fit()``. Estimates are at the maximum; intervals come from its Gaussian approximation."""

    @cached_property
    def _faults(self) -> list[str]:
        return self._fitted.stated.explain(self._fitted.estimate)

    @cached_property
    def problems(self) -> list[str]:
        """Why the fit is not an ordinary maximum. It is empty if the fit converged."""
        return list(self._faults)

    @property
    def converged(self) -> bool:
        """Whether the gradient vanished at a finite point where the Hessian is negative definite."""
        return not self._faults

    _converged = converged

    @property
    def loglik(self) -> float:
        """The log-likelihood, without penalties and with all constants."""
        return self._fitted.estimate.loglik

    @property
    def edf(self) -> float:
        """The effective number of parameters. Under a sampling design, what they cost in the criteria: tr(A M)."""
        return float(self._fitted.estimate.design_effect * self._fitted.estimate.edf.sum())

    @property
    def aic(self) -> float:
        """-2 loglik + 2 edf."""
        return self._fitted.estimate.aic

    @property
    def bic(self) -> float:
        """-2 loglik + log(n) edf, where n is the total weight."""
        return float(np.log(self._sample_size) * self.edf - 2 * self.loglik)

    @property
    def _sample_size(self) -> float:
        return self._fitted.specification.rows.counts.weight

    @property
    def n_obs(self) -> int:
        """The number of rows fitted."""
        return len(self._fitted.specification.rows)

    @property
    def smoothing_parameters(self) -> pd.Series:
        """Each penalty's strength, by (equation, term). Pass it as ``smoothing=`` to hold them in another fit."""
        return terms.smoothing_parameters(self._fitted)

    @shown("Computing smooths()")
    def smooths(self) -> pd.DataFrame:
        """Tabulate the smooth terms.

        Returns
        -------
        DataFrame
            ``edf``, ``smoothing_parameter`` (a tuple for a tensor product) and the ``p_value`` of Wood (2013a)
            for the term being zero, indexed by (equation, term). In a multilevel model, a term that varies between
            groups is tested with its smoothness and the groups' variances chosen by REML. Under a sampling design
            the tests use its covariance and degrees of freedom.
        """
        estimate = self._fitted.estimate
        layout = self._fitted.specification.layout
        return terms.smooths_table(layout, estimate.edf, estimate.smoothing_parameters, self._smooth_p_values())

    def _smooth_p_values(self) -> dict[Placed, float]:
        return terms.smooth_p_values(self._fitted)

    @shown("Building the PyMC model")
    def to_pymc(self) -> "PymcModel":
        """Build the PyMC model whose mode is this fit.

        Returns
        -------
        pymc.Model
            Smoothing parameters are held at their fitted values, and priors that were not stated are flat. The JAX
            back ends (numpyro, blackjax) are not supported.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> fit = bj.JointBinary("preterm ~ smoker", bj.datasets.load("births")).fit()
        >>> "preterm_slopes" in fit.to_pymc().named_vars
        True
        """
        from bayesjoint.bayes.graph import fitted_pymc_model

        return fitted_pymc_model(self._fitted.specification, self._fitted.estimate)

    @cached_property
    def pareto_k(self) -> float:
        """How far the posterior's tails exceed the Gaussian approximation's (Vehtari et al. 2024).

        Above 0.7 the approximation is not reliable, and intervals should come from ``sample()``.
        """
        specification = self._fitted.specification
        specification.rows.require_in_memory("the Pareto k")
        if self._fitted.estimate.sandwich:  # The shape in question is the weighted likelihood's.
            own = replace(self._fitted.estimate, sandwich=None)
            return type(self)(
                self.model, at_maximum(self._fitted.stated, specification, self._fitted.options, own)
            ).pareto_k
        with working("Computing the Pareto k"):
            return self._pareto_k(self._total_logliks(self._approximation.vectors))

    @property
    def _approximation(self) -> GaussianApproximation:
        draws = self._fitted.draws
        if isinstance(draws, GaussianApproximation):  # A bootstrap's are not.
            return draws
        return GaussianApproximation(self._fitted.specification, self._fitted.estimate)

    def _pareto_k(self, logliks: Floats) -> float:
        approximation = self._approximation
        return diagnostics.pareto_k(approximation, logliks + self._log_priors(approximation.vectors))

    def _log_priors(self, draws: Floats) -> Floats:
        return sum(diagnostics.log_priors(self._fitted).values(), np.zeros(len(draws)))

    def _total_logliks(self, draws: Floats) -> Floats:
        specification = self._fitted.specification
        if marginal := specification.marginal():
            return np.array([marginal(draw)[0] for draw in draws])
        parts = row_slices(len(draws), len(specification.loglik.weights))
        return np.concatenate(list(parallel_map(lambda part: specification.pointwise(draws[part]).sum(axis=1), parts)))

    def _facts(self) -> list[str]:
        design = self._fitted.stated.sampling
        labels = ("pseudo-log-likelihood", "design-based edf") if design else ("log-likelihood", "edf")
        return [
            f"{self._fitted.estimate.method}: {'converged' if self.converged else 'NOT CONVERGED'}",
            f"{labels[0]} {self.loglik:.2f}, {labels[1]} {self.edf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]

    def _statistics(self) -> dict[str, object]:
        stated = self._fitted.stated
        if stated.sampling:
            criteria = {"Pseudo-log-likelihood": self.loglik, "Design-based AIC": self.aic}
        elif getattr(stated.integrator, "reml", False):
            criteria = {"Restricted log-likelihood": self.loglik}
        else:
            criteria = {"ll": self.loglik, "aic": self.aic, "bic": self.bic}
        return super()._statistics() | {key: x for key, x in criteria.items() if np.isfinite(x)}

    def _complete(self, tree: "DataTree") -> None:
        tree["posterior"].attrs["approximation"] = "Gaussian at the penalized maximum"

    def _judge_draws(self, notes: dict[str, object], logliks: Floats) -> None:
        specification = self._fitted.specification
        if specification.independent_rows and not specification.sampling and (specification.rows.weights == 1).all():
            vars(self).setdefault("pareto_k", self._pareto_k(logliks))  # It would compute them again.
        notes["pareto_k"] = self.pareto_k
        if self.pareto_k > _HIGHEST_PARETO_K:
            warn(
                f"These draws come from a Gaussian approximation whose Pareto k is {self.pareto_k:.2f}, above"
                f" {_HIGHEST_PARETO_K}: the posterior has another shape. Use sample() for reliable draws.",
                ConvergenceWarning,
            )
