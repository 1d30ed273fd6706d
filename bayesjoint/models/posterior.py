"""A posterior sample from NUTS."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains
from bayesjoint.errors import listing
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.linear_algebra import forced_inverse, square_root
from bayesjoint.models.result import Result, term_index
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.reports.fitted import Reported

if TYPE_CHECKING:
    from xarray import DataTree

HIGHEST_R_HAT, LEAST_ESS = 1.01, 400
#: Fewer draws do not show a posterior's spread, and the effective sample size warns of that.
_FEWEST_TO_JUDGE = 100


class Posterior(Result):
    """The result of ``sample()``. Estimates are posterior means, and intervals are central."""

    def __init__(
        self,
        model: Reported,
        chains: Chains,
        groups: Sequence[ParameterBlock],
        guide: Estimate,
        options: dict[str, Any],
    ) -> None:
        self.model, self._sampled, self._groups, self._guide = model, chains, groups, guide
        #: The arguments of ``sample()`` that set the priors.
        self._options = options

    @cached_property
    def _chains(self) -> Floats:
        size = self._sampled.states.shape[-1] - len(self._guide.smoothing_parameters)
        return self._sampled.states[..., :size].copy()

    @property
    def _mode(self) -> None:
        return None

    def _smoothing_draws(self) -> Floats:
        return np.exp(-2 * self._sampled.states[..., self._chains.shape[-1] :]).reshape(len(self._draws), -1)

    @property
    def divergences(self) -> int:
        """The number of divergent transitions."""
        return int(self._sampled.statistics["diverging"].sum())

    def diagnostics(self) -> pd.DataFrame:
        """Tabulate the convergence of each variable.

        Returns
        -------
        DataFrame
            The highest ``r_hat`` and the lowest ``ess_bulk`` and ``ess_tail`` among each variable's entries.
        """
        return self._diagnostics.copy()

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        from arviz_stats.base import array_stats

        rows = {}
        for group in self._groups:
            for variable in group.variables(self._draws, self._smoothing_draws()):
                values = np.moveaxis(variable.values.reshape(*self._chains.shape[:2], -1), -1, 0)
                varying = np.ptp(values, axis=(1, 2)) > 0
                values = values[varying] if varying.any() else values
                with np.errstate(all="ignore"):
                    rows[variable.name] = (
                        np.max(array_stats.rhat(values)) if len(self._chains) > 1 else np.nan,
                        np.min(array_stats.ess(values, method="bulk")),
                        np.min(array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
                    )
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="variable"), ["r_hat", "ess_bulk", "ess_tail"])

    @cached_property
    def problems(self) -> list[str]:
        """What the diagnostics found, with advice. It is empty if they found nothing."""
        found, table = [], self._diagnostics
        if self.divergences:
            found.append(
                f"{self.divergences:,} of {len(self._draws):,} transitions diverged, so part of the posterior may be"
                " missing. Raise target_accept towards 0.99, or state tighter priors."
            )
        if table["r_hat"].max() > HIGHEST_R_HAT:
            found.append(
                f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}, above {HIGHEST_R_HAT}: the chains"
                " disagree. Raise draws and tune; if that does not help, the model may not be identified."
            )
        smallest = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
        if smallest.min() < LEAST_ESS:
            found.append(
                f"The effective sample size is {smallest.min():.0f} for {smallest.idxmin()}, below {LEAST_ESS}:"
                " its estimate or interval is imprecise. Raise draws."
            )
        return found

    def _checks(self) -> list[str]:
        if len(self._draws) < _FEWEST_TO_JUDGE:
            return []
        smoothing = self._smoothing_draws()
        held = np.broadcast_to(self._guide.smoothing_parameters, smoothing.shape)
        # Where the likelihood has a ridge, each prior along it narrows the others' posteriors and hides the ridge.
        samples = [(self._draws, smoothing), (self._draws_without_priors(), held)]
        keys = [key for sample in samples for group in self._groups for key in group.dominant_defaults(*sample)]
        if not keys:
            return []
        return [
            f"The default prior of {listing(dict.fromkeys(keys))} outweighs the data, which say little there or lie far"
            " in its tail. State a prior that you can defend, and see what it does with prior_sensitivity()."
        ]

    def _draws_without_priors(self) -> Floats:
        """Draw around the posterior mode with half the variance that the likelihood and the smoothing penalties allow.

        That is the posterior's variance under a prior that weighs just as much as they do.
        """
        guide = self._guide
        free = np.diag(guide.covariance) > 0
        precision = guide.information + np.diag(guide.smoothing_parameters @ self.model.layout.penalties)
        root = square_root(forced_inverse(2 * precision[np.ix_(free, free)]))
        draws = np.tile(guide.coefficients, (len(self._draws), 1))
        draws[:, free] += np.random.default_rng(0).normal(size=(len(draws), len(root))) @ root.T
        return draws

    def smooths(self) -> pd.DataFrame:
        """Tabulate the smooth terms.

        Returns
        -------
        DataFrame
            The posterior median ``smoothing_parameter`` (a tuple for a tensor product) and the ``edf`` at that
            value, indexed by (equation, term).
        """
        layout, labels, rows = self.model.layout, [], []
        medians = np.median(self._smoothing_draws(), axis=0)
        penalty = medians @ layout.penalties
        change = penalty - self._guide.smoothing_parameters @ layout.penalties
        edf = 1 - penalty * np.diag(forced_inverse(forced_inverse(self._guide.covariance) + np.diag(change)))
        for placed in layout.penalized:
            strengths = medians[placed.penalty_positions]
            strength = strengths[0] if len(strengths) == 1 else tuple(strengths.tolist())
            labels += [(equation, placed.term.label) for equation in placed.equations]
            rows += [(edf[placed.positions].sum(), strength)] * len(placed.equations)
        return pd.DataFrame(rows, term_index(labels), ["edf", "smoothing_parameter"])

    def _facts(self) -> list[str]:
        chains, draws = self._chains.shape[:2]
        table = self._diagnostics
        return [
            f"NUTS: {chains} chains of {draws:,} draws, {self.divergences} divergent",
            f"highest R-hat {table['r_hat'].max():.3f}, lowest bulk effective size {table['ess_bulk'].min():.0f}",
        ]

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | {"diagnostics": self.diagnostics()}

    def _saved(self) -> dict[str, Any]:
        return {"estimate": self._guide, "states": self._sampled.states, "options": self._options}

    def _complete(self, tree: "DataTree") -> None:
        from bayesjoint.reports.export import dataset

        tree["sample_stats"] = self._sampled.statistics
        shape, smoothing = self._chains.shape[:2], self._smoothing_draws()
        priors = (entry for group in self._groups for entry in group.log_priors(self._draws, smoothing).items())
        tree["log_prior"] = dataset({name: (values.reshape(shape), {}) for name, values in priors})
