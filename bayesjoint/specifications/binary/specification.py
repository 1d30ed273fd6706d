"""The description of a joint binary model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Copula
from bayesjoint.data.columns import Table, as_frame
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.objective import Builder, LogLikelihood, Objective, summed
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.sandwich import Scoring
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import layout_blocks
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.base import Observed, Specification
from bayesjoint.specifications.binary import dependence
from bayesjoint.specifications.binary.composite import two_stage, two_stage_scores
from bayesjoint.specifications.binary.equations import Equations, Structure, read_equations
from bayesjoint.specifications.binary.probabilities import Probabilities
from bayesjoint.specifications.binary.shrinkage import Shrinkage, solve_penalized
from bayesjoint.specifications.clustered_terms import check_terms
from bayesjoint.specifications.smoothing import SmoothingOption, smoothing_at_mode
from bayesjoint.specifications.source import Source
from bayesjoint.terms.parametric import INTERCEPT


@dataclass(frozen=True, eq=False)
class BinarySpecification(Specification):
    """Binary responses under a copula."""

    loglik: LogLikelihood
    equations: Equations
    shrinkage: Shrinkage | None

    independent_rows = True
    unbounded_cause = "they separate the outcomes (some rows are predicted perfectly)"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        equations = read_equations(given, source.known_columns)
        responses = equations.structure.responses
        source, rows = source.read_rows(partial(equations.rows_of, given["weights"]), responses)
        for name in responses:
            seen = rows.frame[name].dropna().to_numpy()
            if len(seen) == 0 or seen.min() == seen.max():
                state = f"is {seen[0]:.0f} in all {len(seen):,} rows where it is seen" if len(seen) else "is never seen"
                raise InputError(f"Equation {name!r}: the response {state}. It needs both values; check its coding.")
        sampling = source.sampling_design(source.design_columns, rows, rows.counts.weight)
        layout, design = source.assemble(equations.formulas, rows, equations.rules)
        check_terms(layout, rows, sampling)

        choices = Choices(given["priors"], layout.spell)
        correlations = []
        if (entries := dependence.intercepts(layout, equations)) is not None:
            prior = choices.pick("correlation", [], ["correlation"], Prior("lkj", (1.0,)))
            correlations.append(Correlations(entries, equations.pairs, prior, np.ones(len(entries))))
        shrinkage = Shrinkage.read(given["correlation_prior"], correlations)
        units = {name: s.prior_unit for name, s in zip(equations.dependence, equations.copula.scales, strict=True)}
        units |= {name: family.prior_scale for name, family in zip(responses, equations.families, strict=True)}
        taken = [position for block in correlations for position in block.positions]
        blocks = [*layout_blocks(layout, choices, units, skip=taken), *correlations]
        choices.check_all_used()
        if equations.dependence:
            equations.structure.warn_without_instruments({y: equations.formulas[y].columns for y in responses})
        loglik = equations.loglik_of(layout, rows, design)
        return cls(source, rows, layout, loglik, blocks, equations, shrinkage, sampling=sampling)

    @property
    def structure(self) -> Structure:
        return self.equations.structure

    @property
    def copula(self) -> Copula:
        return self.equations.copula

    @property
    def composite(self) -> bool:
        return self.equations.composite

    @property
    def _hidden_equations(self) -> Sequence[str]:
        return self.equations.dependence if self.source.arguments["dependence"] is None else ()

    @property
    def headline(self) -> list[str]:
        kinds = {1: "Binary model", 2: "Bivariate binary model", 3: "Trivariate binary model"}
        kind = kinds.get(len(self.structure.responses), "Multivariate binary model")
        title = f"{kind}, {self.copula.label}" if len(self.structure.responses) > 1 else kind
        title += " by pairwise composite likelihood" if self.composite else ""
        title += f", {self.shrinkage.kind.replace('_', ' ')} on the correlations" if self.shrinkage else ""
        formulas = self.equations.formulas
        lines = [title]
        for name, family in zip(self.structure.responses, self.equations.families, strict=True):
            rule = " and ".join(self.structure.selectors[name])
            seen = f"; seen if {rule}" if rule else ""
            lines.append(f"  {name} ~ {formulas[name].text}  [{family.link.name}{seen}]")
        shown = [name for name in self.equations.dependence if name not in self._hidden_equations]
        return lines + [f"  {name}: {formulas[name].text}" for name in shown]

    @property
    def observed(self) -> Observed:
        """The responses, with -1 where one is not seen."""
        values = self.modelled().fillna(-1).to_numpy(np.int8)
        return Observed("outcomes", values, {"row": self.rows.positions, "response": self.structure.responses})

    def modelled(self) -> pd.DataFrame:
        return self.rows.frame[self.structure.responses]

    def probabilities(self, frame: pd.DataFrame) -> Probabilities:
        """Prepare to compute probabilities on a table whose responses are coded 0 and 1."""
        return Probabilities(self.layout, self.equations, frame)

    def read(self, data: Table | None, columns: Sequence[str], *, as_observed: bool = False) -> pd.DataFrame:
        """Read such a table. With ``as_observed`` the selection rules blank the responses that are not seen."""
        if data is None:
            self.rows.require_in_memory("this")
        if as_observed:
            present = self.rows.frame.columns if data is None else as_frame(data).columns
            selectors = (y for name in columns for y in self.structure.selectors.get(name, ()) if y in present)
            columns = [*columns, *selectors]
        return self.structure.encode(self.covariates(data, columns), strict=as_observed)

    @cached_property
    def _on_fitted_rows(self) -> Probabilities:
        return self.probabilities(self.rows.frame)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        return np.nan_to_num(self._on_fitted_rows.simulate(coefficients, rng), nan=-1).T

    def fingerprint(self, vector: Floats) -> Floats:
        return self.loglik.design(vector) if self.composite else super().fingerprint(vector)

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        labels, function = super().natural_coefficients()
        shown = [row for row, (equation, _) in enumerate(labels) if equation not in self._hidden_equations]
        return [labels[row] for row in shown], lambda coefficients: function(coefficients)[shown]

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        margins = zip(self.structure.responses, self.equations.families, self.loglik.response, strict=True)
        for (name, family, signs), columns in zip(margins, self.loglik.design.predictors, strict=False):
            if (name, INTERCEPT) in self.layout.owners:
                weights = self.loglik.weights * abs(signs)
                share, offset = np.average([signs > 0, columns.offset], axis=1, weights=weights)
                start[self.layout.owners.index((name, INTERCEPT))] = family.link.function(share) - offset
        return start

    @property
    def loglik_of(self) -> Builder:
        return partial(self.equations.loglik_of, self.layout)

    def linear_objective(self) -> Objective:
        return summed(self.loglik, self.rows, self.loglik_of)

    def scoring(self, coefficients: Floats) -> Scoring:
        if self.composite:
            return partial(two_stage_scores, self.equations.families, coefficients)
        return super().scoring(coefficients)

    def problem(self) -> Problem:
        """Bound the unpenalized coefficients of the dependence, so that a search towards ±1 ends."""
        limits = np.full(len(self.layout), np.inf)
        for name, scale in zip(self.equations.dependence, self.copula.scales, strict=True):
            limits[self.layout.parametric_positions(name)] = scale.bound
        return replace(super().problem(), lower=-limits, upper=limits)

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        if self.composite:
            self.rows.require_in_memory("a model of four or more equations")
            separate = self.rebuilt(copula="independent")
            margins = separate.as_fitted(np.ones(len(rule.fixed))).maximize(rule)[1]
            penalty = margins.smoothing_parameters @ separate.layout.penalties
            return self, two_stage(margins, self.loglik, self.equations.families, penalty, bool(self.sampling))
        *others, last = self.blocks
        profiles = dependence.searched(self.layout, self.equations)
        if not isinstance(last, Correlations) or not (self.shrinkage or last.prior.family in ("normal", "laplace")):
            return self, fit_highest(self.problem(), self.start(), rule, profiles)
        problem = replace(self, blocks=others).problem()
        if self.shrinkage is None:
            return self, solve_penalized(problem, self.start(), rule, last, profiles)
        estimate, chosen = self.shrinkage.solve(problem, self.start(), rule, last, profiles)
        return replace(self, blocks=[*others, chosen]), estimate

    def as_sampled(self, smoothing: SmoothingOption) -> Self:
        sampled = super().as_sampled(smoothing)
        if self.shrinkage is None:
            return sampled
        return replace(sampled, blocks=[*sampled.blocks[:-1], self.fit(smoothing)[0].blocks[-1]])

    def posterior_mode(self) -> Estimate:
        inside = replace(self, blocks=dependence.with_interior_mode(self.blocks))
        rule = smoothing_at_mode(self.layout, self.blocks)
        return fit_highest(inside.problem(), self.start(), rule, dependence.searched(self.layout, self.equations))

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        """Draw constant correlations on Fisher's scale."""
        entries = dependence.intercepts(self.layout, self.equations)
        if entries is None or self.equations.dependence_columns:
            return []
        return [Reparametrization(entries, cholesky.to_partial, cholesky.from_partial)]

    def explain(self, estimate: Estimate) -> list[str]:
        messages, faults = dependence.explain(estimate, self.layout, self.equations, self.loglik.design)
        return messages + super().explain(replace(estimate, faults=faults))
