"""A posterior sample from NUTS."""

from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayesjoint.bayes.chains import Chains
from bayesjoint.models.result import FurtherTables, Result, report
from bayesjoint.reports import diagnostics, terms
from bayesjoint.specifications.base import Specification

if TYPE_CHECKING:
    from xarray import DataTree

_RESCALED = "the weighted posterior, rescaled to the sandwich covariance"


class Posterior[S: Specification](Result[S]):
    """The result of ``sample()``. Estimates are posterior means, and intervals are central."""

    smooths = report(terms.posterior_smooths)

    @property
    def _chains(self) -> Chains:
        assert self._fitted.chains is not None
        return self._fitted.chains

    @property
    def divergences(self) -> int:
        """The number of divergent transitions."""
        return self._chains.divergences

    def diagnostics(self) -> pd.DataFrame:
        """Tabulate the convergence of each variable.

        Returns
        -------
        DataFrame
            The highest ``r_hat`` and the lowest ``ess_bulk`` and ``ess_tail`` among each variable's entries.
        """
        return self._convergence.copy()

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return diagnostics.convergence(self._fitted)

    @cached_property
    def problems(self) -> list[str]:
        """What the diagnostics found, with advice. It is empty if they found nothing."""
        return diagnostics.sampling_problems(self._convergence, self._chains)

    def _checks(self) -> list[str]:
        return diagnostics.dominant_priors(self._fitted)

    def _facts(self) -> list[str]:
        chains, draws = self._chains.states.shape[:2]
        table = self._convergence
        return [
            f"NUTS: {chains} chains of {draws:,} draws, {self.divergences} divergent",
            *([_RESCALED] if self._fitted.estimate.sandwich else []),
            f"highest R-hat {table['r_hat'].max():.3f}, lowest bulk effective size {table['ess_bulk'].min():.0f}",
        ]

    def _further_tables(self) -> FurtherTables:
        return super()._further_tables() | {"diagnostics": self.diagnostics}

    def _complete(self, tree: "DataTree") -> None:
        from bayesjoint.reports.export import dataset

        shape = self._chains.states.shape[:2]
        priors = diagnostics.log_priors(self._fitted)
        if self._fitted.estimate.sandwich:
            tree["posterior"].attrs["approximation"] = _RESCALED
        tree["sample_stats"] = self._chains.statistics_for_arviz
        tree["log_prior"] = dataset({name: (values.reshape(shape), {}) for name, values in priors.items()})
