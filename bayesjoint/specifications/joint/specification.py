"""The description of a joint model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Copula, Scale
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.data.columns import Table, as_frame, is_numeric
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.objective import Builder, LogLikelihood, Objective, summed, total
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.sandwich import Scoring
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import layout_blocks
from bayesjoint.parameters.transforms.base import Reparametrization, transformed
from bayesjoint.specifications.base import Observed, Specification
from bayesjoint.specifications.clustered_terms import check_terms
from bayesjoint.specifications.joint import dependence
from bayesjoint.specifications.joint.arguments import read_equations
from bayesjoint.specifications.joint.composite import two_stage, two_stage_scores
from bayesjoint.specifications.joint.distributions import Distributions
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.joint.probabilities import Probabilities
from bayesjoint.specifications.joint.shrinkage import Shrinkage, solve_penalized
from bayesjoint.specifications.joint.structure import Structure
from bayesjoint.specifications.margins import NullModel, explain_limits, width_blocks, width_transforms, with_cut_points
from bayesjoint.specifications.smoothing import SmoothingOption, smoothing_at_mode
from bayesjoint.specifications.source import Source
from bayesjoint.specifications.taus import with_interior_mode
from bayesjoint.terms.design import Columns
from bayesjoint.terms.layout import Layout

#: The rows in a thread's part of a likelihood that integrates.
_COSTLY_PART = 640


@dataclass(frozen=True, eq=False)
class JointSpecification(Specification):
    """Responses under a copula."""

    loglik: LogLikelihood
    equations: Equations
    shrinkage: Shrinkage | None
    nulls: Sequence[NullModel]

    takes_partitions = True
    unbounded_cause = "they separate the outcomes (some rows are predicted perfectly)"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        equations = read_equations(given, source.known_columns)
        categorical = [name for name, margin in equations.margins.items() if margin.family.categories is not None]
        source, rows = source.read_rows(partial(equations.rows_of, given["weights"]), categorical)
        equations = equations.learned(rows.frame)
        nulls = [NullModel.of(margin, rows) for margin in equations.margins.values()]
        sampling = source.sampling_design(source.design_columns, rows, rows.counts.weight)
        units = {null.response.name: null.unit for null in nulls}
        layout, design = source.assemble(equations.formulas, rows, equations.rules, units=units)
        check_terms(layout, rows, sampling)

        choices = Choices(given["priors"], layout.spell)
        widths = list(width_blocks(equations.margins, layout, choices))
        correlations = dependence.correlation_blocks(layout, equations, choices)
        shrinkage = Shrinkage.read(given["correlation_prior"], correlations)
        scales = dict.fromkeys(equations.formulas, 1.0)
        scales |= {name: s.prior_unit for name, s in zip(equations.dependence, equations.copula.scales, strict=True)}
        scales |= {name: margin.family.prior_scale for name, margin in equations.margins.items()}
        levels = {name: level for null in nulls for name, level in null.prior_levels().items()}
        taken = [position for block in correlations for position in block.positions]
        blocks = [*layout_blocks(layout, choices, scales, levels, taken), *widths, *correlations]
        choices.check_all_used()
        if equations.dependence:
            equations.structure.warn_without_instruments({y: equations.formulas[y].columns for y in equations.margins})
        loglik = equations.loglik_of(layout, rows, design)
        transforms = width_transforms(widths)
        parts = equations, shrinkage, nulls
        return cls(source, rows, layout, loglik, blocks, *parts, transforms=transforms, sampling=sampling)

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
        equations = self.equations
        return equations.dependence if self.source.arguments["dependence"] is None else equations.unidentified

    @property
    def headline(self) -> list[str]:
        equations = self.equations
        count = len(equations.margins)
        kinds = {1: "Binary model", 2: "Bivariate binary model", 3: "Trivariate binary model"}
        title = kinds.get(count, "Multivariate binary model")
        if not equations.binary:
            title = f"Joint model of {count} responses" if count > 1 else "Distributional model"
        title += f", {self.copula.label}" if count > 1 else ""
        title += " by pairwise composite likelihood" if self.composite else ""
        title += f", {self.shrinkage.kind.replace('_', ' ')} on the correlations" if self.shrinkage else ""
        lines = [title]
        for name, margin in equations.margins.items():
            rules = (y if value == 1 else f"{y} = {value}" for y, value in self.structure.selectors[name].items())
            seen = f"; seen if {rule}" if (rule := " and ".join(rules)) else ""
            lines.append(f"  {name} ~ {equations.formulas[name].text}  [{margin.label}{seen}]")
        shown = [name for name in equations.dependence if name not in self._hidden_equations]
        shown += equations.varying_dispersions
        return lines + [f"  {name}: {equations.formulas[name].text}" for name in shown]

    @cached_property
    def _numbers(self) -> pd.DataFrame:
        frame = self.rows.frame
        return pd.DataFrame({y: margin.numbers(frame[y]) for y, margin in self.equations.margins.items()}, frame.index)

    @property
    def observed(self) -> Observed:
        """The responses, with categories by number. One that is not seen is NaN, or -1 if all are binary."""
        values = self._numbers.fillna(-1).to_numpy(np.int8) if self.equations.binary else self._numbers.to_numpy()
        return Observed("outcomes", values, {"row": self.rows.positions, "response": self.structure.responses})

    def modelled(self) -> pd.DataFrame:
        """Give the responses, named for their measure unless that is a plain probability."""
        columns = {}
        for name, margin in self.equations.margins.items():
            values = self.rows.frame[name]
            columns[margin.measured] = (values if is_numeric(values) else self._numbers[name]).array
        return pd.DataFrame(columns, self.rows.frame.index)

    def link_columns(self, equation: str, frame: pd.DataFrame) -> Columns:
        """Give a predictor as it is reported. An ordinal response's has no intercept."""
        columns = self.layout.columns_where_known(equation, frame)
        margin = self.equations.margins.get(equation)
        return margin.as_reported(self.layout, columns) if margin else columns

    def probabilities(self, frame: pd.DataFrame) -> Probabilities:
        """Prepare to compute the probabilities of binary responses, on a table from `read`."""
        return Probabilities(self.layout, self.equations, frame)

    def distributions(self, frame: pd.DataFrame, typical: Floats | None = None) -> Distributions:
        """Prepare to compute the distributions of any responses. Integrating one out needs ``typical`` coefficients."""
        return Distributions(self.layout, self.equations, frame, np.empty(0) if typical is None else typical)

    def simulator(self, frame: pd.DataFrame) -> Probabilities | Distributions:
        """Give the one of those two that draws this model's responses."""
        is_quick = self.equations.binary and not self.equations.integrated
        return self.probabilities(frame) if is_quick else self.distributions(frame)

    def read(self, data: Table | None, columns: Sequence[str], *, as_observed: bool = False) -> pd.DataFrame:
        """Read such a table. With ``as_observed`` the selection rules blank the responses that are not seen."""
        if data is None:
            self.rows.require_in_memory("this")
        if as_observed:
            present = self.rows.frame.columns if data is None else as_frame(data).columns
            selectors = (y for name in columns for y in self.structure.selectors.get(name, ()) if y in present)
            columns = [*columns, *selectors]
        return self.equations.encode(self.covariates(data, columns), strict=as_observed)

    @cached_property
    def _on_fitted_rows(self) -> Probabilities | Distributions:
        return self.simulator(self.rows.frame)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        values = self._on_fitted_rows.simulate(coefficients, rng).T
        return np.nan_to_num(values, nan=-1) if self.equations.binary else values

    def fingerprint(self, vector: Floats) -> Floats:
        return self.loglik.design(vector) if self.composite else super().fingerprint(vector)

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        """List each response's terms with its cut points or its dispersion's terms, and then the dependence's."""
        margins = self.equations.margins
        order = [name for margin in margins.values() for name in margin.equations]
        order += [name for name in self.equations.dependence if name not in self._hidden_equations]
        return with_cut_points(self.layout, margins, order)

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        predictors = dict(zip(self.equations.formulas, self.loglik.design.predictors, strict=False))
        for null in self.nulls:
            y = null.response.numbers(self.rows.frame[null.response.name])
            null.start(self.layout, y, self.rows.weights, predictors, start)
        is_fragile = self.copula.form is not None and not self.equations.binary
        return self._with_margins_fitted(start) if is_fragile and not self.objective()(start).finite else start

    def _with_margins_fitted(self, start: Floats) -> Floats:
        """Fit the margins alone. Without covariates, large counts lie too far out for any copula but the Gaussian."""
        equations = replace(self.equations, copula=Gaussian(2))
        normal = replace(self, equations=equations, loglik=replace(self.loglik, likelihood=equations.likelihood()))
        problem = normal.problem()
        held = np.array([equation in equations.dependence for equation, _ in self.layout.owners])
        problem = replace(problem, lower=np.where(held, 0, problem.lower), upper=np.where(held, 0, problem.upper))
        return problem.maximize(start, np.ones(len(problem.penalties)), tolerance=1.0).point

    @property
    def loglik_of(self) -> Builder:
        return partial(self.equations.loglik_of, self.layout)

    def linear_objective(self) -> Objective:
        if self.equations.integrated and not isinstance(self.rows, PartitionedRows):
            return total([partial(part, sparsity=self.sparsity) for part in self.loglik.distinct().parts(_COSTLY_PART)])
        return summed(self.loglik, self.rows, self.loglik_of, self.sparsity)

    @property
    def bounded(self) -> list[int]:
        held = [self.layout.positions[name] for name in self.equations.unidentified]
        return [
            at for each in (*map(self.layout.parametric_positions, self.equations.dependence), *held) for at in each
        ]

    def integration_error(self, estimate: Estimate) -> tuple[float, float]:
        """Give how far a finer rule moves the log-likelihood, and at most any estimate in its standard errors."""
        point = estimate.coefficients
        change = self.rows.total(
            partial(_refinement, self.equations, self.layout, transformed(self.transforms, point)), "refinement"
        )
        gradient = change[1:]
        for transform in self.transforms:
            gradient[transform.positions] @= transform.derivatives(point[transform.positions])[1]
        return abs(float(change[0])), float(np.sqrt(gradient @ estimate.covariance @ gradient))

    def scoring(self, coefficients: Floats) -> Scoring:
        if self.composite:
            return partial(two_stage_scores, self.equations.families, coefficients)
        return super().scoring(coefficients)

    def problem(self) -> Problem:
        """Bound the dependence and the dispersions, so that a search towards ±1 or a family's limit ends."""
        limits = np.full(len(self.layout), np.inf)
        for name, scale in zip(self.equations.dependence, self.copula.scales, strict=True):
            limits[self.layout.parametric_positions(name)] = scale.bound
        constant = np.array([equation in self.equations.unidentified for equation, _ in self.layout.owners])
        limits[constant] = 0
        upper = limits.copy()
        for null in self.nulls:
            null.limit(self.layout, upper)
        return replace(super().problem(), lower=-limits, upper=upper, constant=constant)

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
            return self, fit_highest(self.problem(), *self._roughly(rule), profiles)
        problem = replace(self, blocks=others).problem()
        if self.shrinkage is None:
            return self, solve_penalized(problem, self.start(), rule, last, profiles)
        estimate, chosen = self.shrinkage.solve(problem, self.start(), rule, last, profiles)
        return replace(self, blocks=[*others, chosen]), estimate

    def _roughly(self, rule: Smoothing) -> tuple[Floats, Smoothing]:
        """Give where a search starts, and its rule. A model that integrates is first fitted with few nodes."""
        if not self.equations.integrated or isinstance(self.rows, PartitionedRows):
            return self.start(), rule
        rough = replace(self, loglik=replace(self.loglik, likelihood=self.equations.likelihood(fineness="rough")))
        pilot = replace(rough.problem(), score_variance=None)
        if len(rule.fixed):
            found = fit_penalized(pilot, self.start(), rule)
            return found.coefficients, replace(rule, start=found.smoothing_parameters)
        return pilot.maximize(self.start(), rule.fixed, tolerance=1.0).point, rule

    def as_sampled(self, smoothing: SmoothingOption) -> Self:
        sampled = super().as_sampled(smoothing)
        if self.shrinkage is None:
            return sampled
        return replace(sampled, blocks=[*sampled.blocks[:-1], self.fit(smoothing)[0].blocks[-1]])

    def posterior_mode(self) -> Estimate:
        inside = replace(self, blocks=with_interior_mode(self.blocks))
        rule = smoothing_at_mode(self.layout, self.blocks)
        # The priors give every coefficient a mode, and the sampler needs a coordinate for each.
        problem = inside.problem()
        limits = np.where(problem.lower == 0, Scale().bound, -problem.lower)
        problem = replace(problem, lower=-limits, upper=limits, constant=None)
        return fit_highest(problem, self.start(), rule, dependence.searched(self.layout, self.equations))

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        """Draw constant correlations on Fisher's scale."""
        entries = dependence.intercepts(self.layout, self.equations)
        if entries is None or self.equations.dependence_columns:
            return []
        return [Reparametrization(entries, cholesky.to_partial, cholesky.from_partial)]

    def explain(self, estimate: Estimate) -> list[str]:
        messages, faults = dependence.explain(estimate, self.layout, self.equations, self.loglik.design)
        limits, estimate = explain_limits(replace(estimate, faults=faults), self.layout, self.equations.margins)
        return messages + limits + super().explain(estimate)


def _refinement(equations: Equations, layout: Layout, vector: Floats, rows: FittedRows) -> Floats:
    fine = equations.likelihood(fineness="fine")

    def change(part: LogLikelihood) -> Floats:
        return np.asarray(np.append(*replace(part, likelihood=fine).score(vector)) - np.append(*part.score(vector)))

    return np.asarray(sum(parallel_map(change, equations.loglik_of(layout, rows).distinct().parts(_COSTLY_PART))))
