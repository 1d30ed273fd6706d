"""The fit and the posterior of a multilevel model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.estimation.quadrature import Quadrature
from bayesjoint.models.fit import Fit, normal_statistics
from bayesjoint.models.posterior import Posterior
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.reports.draws import Draws
from bayesjoint.reports.multilevel.accuracy import poor_approximation
from bayesjoint.reports.multilevel.dispersion import overdispersion
from bayesjoint.reports.multilevel.predictions import MultilevelReports
from bayesjoint.reports.multilevel.restricted import LinearMixedModel, between_group_p_values
from bayesjoint.specifications.multilevel.covariances import boundary_notes
from bayesjoint.specifications.multilevel.identification import confounded_variances
from bayesjoint.specifications.smoothing import read_smoothing
from bayesjoint.terms.layout import Placed

if TYPE_CHECKING:
    from bayesjoint.models.multilevel import Multilevel


@dataclass(frozen=True, eq=False)
class _WithEffects(Draws):
    """A fit's draws with group effects appended, each drawn given the coefficients that go with it."""

    fit: "MultilevelFit"

    @cached_property
    def _mode(self) -> Floats:
        marginal, mode = self.fit._conditional
        return np.append(self.fit._mode, marginal.to_effects(self.fit._mode, mode.effects))

    @cached_property
    def _chains(self) -> Floats:
        (marginal, mode), centre, rng = self.fit._conditional, self.fit._mode, np.random.default_rng(0)
        chains = np.empty((*self.fit._chains.shape[:2], len(self._mode)))
        for index in np.ndindex(chains.shape[:2]):
            draw = self.fit._chains[index]
            chains[index] = np.r_[
                draw, marginal.to_effects(centre, mode.effects + marginal.response_to(mode, draw - centre, rng))
            ]
        return chains


class MultilevelFit(MultilevelReports, Fit):
    """The result of ``Multilevel.fit()``.

    Attributes
    ----------
    trace : DataFrame or None
        For the cross-entropy method, a row for each ``search`` and ``iteration``: the elite's ``level``, the ``best``
        score, the largest sampling ``spread`` as a share of the first, and ``geweke_p``.
    """

    def __init__(
        self,
        model: "Multilevel",
        estimate: Estimate,
        groups: Sequence[ParameterBlock],
        method: str,
        options: dict[str, Any],
        marginal: Quadrature,
        trace: pd.DataFrame | None,
    ) -> None:
        held = [replace(g, held=estimate.coefficients[g.positions]) if isinstance(g, Covariance) else g for g in groups]
        super().__init__(model, estimate, held, method, options)
        self._marginal, self.trace = marginal, trace

    @property
    def boundary(self) -> list[str]:
        """The variances that are estimated at zero and the correlations at ±1, in words."""
        return [note for covariance in self._covariances for note in boundary_notes(covariance, self._mode)]

    @property
    def _nodes(self) -> int:
        return self._marginal.nodes

    def _checks(self) -> list[str]:
        confounded = confounded_variances(self.model)
        if confounded or not self.converged:  # The other checks rest on the standard errors.
            return confounded
        return self._inaccuracy + overdispersion(self._marginal, self._estimate, self.model.link)

    @cached_property
    def _inaccuracy(self) -> list[str]:
        if self._options["method"] == "cross_entropy" or not self.converged:
            return []
        return poor_approximation(self.model, self._marginal, self._estimate)

    @cached_property
    def _conditional(self) -> tuple[Laplace, Mode]:
        marginal = self.model.marginal(self._groups)
        if (mode := marginal.mode(self._mode)) is None:
            raise InputError("the group effects cannot be found at these estimates. See the fit's problems.")
        return marginal, mode

    def _test_smooths(self) -> dict[Placed, float]:
        return super()._test_smooths() | self._between_group_p_values

    @cached_property
    def _between_group_p_values(self) -> dict[Placed, float]:
        if not self._curves() or not self.converged:
            return {}
        layout = self.model.layout
        rule = read_smoothing(self._options["smoothing"], layout, self.model.groups)
        with serial_blas():
            linear = LinearMixedModel(*self._conditional, self._estimate, layout.penalties)
            return between_group_p_values(linear, rule, self._curves())

    @cached_property
    def _complete_draws(self) -> Draws:
        return _WithEffects(self)

    def _effect_statistics(self, level: float) -> Floats:
        marginal, mode = self._conditional
        variances = marginal.variances(mode, marginal.factors(self._mode))
        return normal_statistics(marginal.to_effects(self._mode, mode.effects), variances, level)

    def _total_logliks(self) -> Floats:
        marginal = self.model.marginal(self._groups, self._nodes)
        return np.array([marginal(draw)[0] for draw in self._draws])

    def _facts(self) -> list[str]:
        return super()._facts() + [f"At the boundary: {note}" for note in self.boundary]

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"nodes": self._nodes, "trace": self.trace}

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | ({} if self.trace is None else {"trace": self.trace})


class MultilevelPosterior(MultilevelReports, Posterior):
    """The result of ``Multilevel.sample()``."""

    def _checks(self) -> list[str]:
        marginal = self.model.marginal(self._groups)
        found = confounded_variances(self.model) + overdispersion(marginal, self._guide, self.model.link)
        return found + super()._checks()
