"""The description of a marked point process."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import detach, select
from bayesjoint.data.rows import Counts, FittedRows
from bayesjoint.errors import InputError, check_count
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.secant import fit_by_secants, secant_at
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.parameters.blocks import Held, ParameterBlock, Shrunk, SpanPenalty
from bayesjoint.parameters.choices import Choices
from bayesjoint.specifications.base import Observed, Specification
from bayesjoint.specifications.marked.fitting import PriorTerms, fit_process, pivots_of
from bayesjoint.specifications.marked.parameters import PENALTIES, Parameters, Rotated, make_blocks, make_layout
from bayesjoint.specifications.marked.process import Process
from bayesjoint.specifications.marked.subjects import SubjectColumns, Subjects
from bayesjoint.specifications.smoothing import SmoothingOption, held_smoothing, read_smoothing, smoothing_at_mode
from bayesjoint.specifications.source import Source
from bayesjoint.terms.bases.orthonormal import Orthonormal
from bayesjoint.terms.checks import check_size


@dataclass(frozen=True, eq=False)
class MarkedSpecification(Specification):
    """Subjects' observation times and values. Its one block is `Rotated`."""

    loglik: Process
    columns: SubjectColumns
    subjects: Subjects
    basis: Orthonormal

    unbounded_cause = "part of the domain has no observations, or the values have no noise"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        times = list(given["time"]) if isinstance(given["time"], list | tuple) else [given["time"]]
        if len(times) not in (1, 2) or (len(times) == 2 and given["follow_up"] is not None):
            raise InputError("time must be one column, or two without follow_up.")
        columns = SubjectColumns(given["subject"], times, given["value"], given["follow_up"])
        frame = select(source.table, columns.names)
        source = replace(source, table=detach(source.table, frame.columns))
        rows = FittedRows(frame, np.ones(len(frame)), np.ones(len(frame), dtype=bool), Counts(len(frame), len(frame)))
        subjects = columns.read(frame)
        check_count("knots", given["knots"])
        parameters = _read_components(given["components"], (given["knots"] + 4) ** len(times), subjects)
        domain = columns.read_domain(given["domain"], subjects)
        columns.check_inside(frame, domain)
        subjects.warn_of_unfollowed_times(domain)
        subjects.warn_of_scheduled_times()
        basis = source.learn("basis", partial(Orthonormal.on, domain, given["knots"]))
        process = Process.of(parameters, basis, subjects, subjects.values)
        layout = make_layout(parameters, process.roughness)
        level = np.full(len(layout), np.log(len(subjects.values) / len(subjects)))
        without_priors = cls(source, rows, layout, process, (), columns, subjects, basis)
        return without_priors._pivoted(level, np.zeros(len(layout), dtype=bool), Choices(given["priors"]))

    @property
    def parameters(self) -> Parameters:
        return self.loglik.parameters

    @property
    def rotated(self) -> Rotated:
        """The block that gives the identified components."""
        (block,) = self.blocks
        assert isinstance(block, Rotated)
        return block

    @property
    def prior_blocks(self) -> Sequence[ParameterBlock]:
        return self.rotated.inner

    @property
    def prior_terms(self) -> PriorTerms:
        """The coefficients' log priors, which for a fit are those that were stated."""
        return [term for block in self.prior_blocks for term in block.log_prior_terms()]

    def fitted_blocks(self, estimate: Estimate) -> Sequence[ParameterBlock]:
        """Penalize the components in their orthonormal form, as a fit does."""
        blocks = [
            block.unpenalized() if isinstance(block, Shrunk) and "components" in block.name else block
            for block in self.prior_blocks
        ]
        penalties = zip(PENALTIES, self.parameters.penalized, estimate.smoothing_parameters, strict=True)
        for (owner, term), at, strength in penalties:
            if term == "components":
                blocks.append(SpanPenalty(f"{owner}_roughness", at, strength * self.loglik.roughness))
        return blocks

    @property
    def smoothing_units(self) -> Floats:
        """Our smoothing parameters for the paper's ξ = 1, which weighs roughness against the mean log-likelihood."""
        ratio = self.basis.roughness[-1] / self.loglik.roughness[-1]
        sizes = np.array([1, 1 / self.basis.volume, self.subjects.values.std() ** 2, 1 / self.basis.volume])
        return np.asarray(2 * self.loglik.weights.sum() * ratio * sizes)

    def _pivoted(self, vector: Floats, held: Mask, choices: Choices) -> Self:
        inner = make_blocks(self.layout, self.parameters, vector, held, choices)
        choices.check_all_used()
        like = self.parameters.identify(vector[None])
        values = self.subjects.values
        block = Rotated(inner, self.parameters, like, self.basis.volume, float(values.mean()), float(values.std()))
        return replace(self, blocks=[block])

    def around(self, estimate: Estimate, choices: Choices) -> Self:
        """Take the pivots and the components' signs from a fit."""
        return self._pivoted(estimate.coefficients, pivots_of(estimate), choices)

    @property
    def headline(self) -> list[str]:
        axes = zip(self.columns.times, self.basis.domain, strict=True)
        ranges = " and ".join(f"{name} from {start:g} to {end:g}" for name, (start, end) in axes)
        timing, values = self.parameters.components
        return [
            "Marked point process",
            f"  {self.columns.value} at {ranges}",
            f"  {len(self.subjects):,} subjects; {timing} + {values} components on {len(self.basis)} basis functions",
        ]

    @property
    def observed(self) -> Observed:
        """Each subject's number of observations and total of values, which stand for its data in ArviZ."""
        coordinates = {"subject": list(map(str, self.subjects.labels)), "response": ["count", "total"]}
        return Observed("outcomes", _summaries(self.subjects), coordinates)

    def modelled(self) -> pd.DataFrame:
        subjects = self.subjects
        start = self.basis.domain[0, 0]
        exposure = self.basis.volume if subjects.ends is None else subjects.ends[subjects.owners] - start
        points = pd.DataFrame(subjects.points, columns=self.columns.times)
        return points.assign(owner=subjects.owners, mark=subjects.values, exposure=exposure)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        return _summaries(self.subjects.redrawn(self.rotated(coefficients[None]), self.basis, rng))

    def fit_without_priors(self, smoothing: SmoothingOption) -> Estimate:
        """Fit as if no prior had been stated."""
        with serial_blas():
            return fit_process(self.loglik, self._rule_under([], smoothing))

    @cached_property
    def _pilot(self) -> Estimate:
        """The default fit, which fixes the Bayesian model's pivots and signs."""
        return self.fit_without_priors(None)

    def smoothing_rule(self, smoothing: SmoothingOption | Sequence[float]) -> Smoothing:
        return self._rule_under(self.prior_blocks, smoothing)

    def _rule_under(self, blocks: Sequence[ParameterBlock], smoothing: SmoothingOption | Sequence[float]) -> Smoothing:
        if isinstance(smoothing, list | tuple | np.ndarray):
            if len(smoothing) != len(PENALTIES):
                order = "the intensity's mean and components, then the value's"
                raise InputError(f"give four smoothing parameters: {order}.")
            smoothing = dict(zip(PENALTIES, smoothing, strict=True))
        rule = read_smoothing(smoothing, self.layout, blocks)
        # What `smoothing` holds is on the paper's scale. What a prior holds is on ours already.
        given = read_smoothing(smoothing, self.layout, []).fixed
        fixed = np.where(np.isnan(given), rule.fixed, given * self.smoothing_units)
        return replace(rule, criterion=rule.criterion if isinstance(smoothing, str) else "reml", fixed=fixed)

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        stated = self.source.arguments["priors"]
        if self.parameters.depend_on_pivots(self.prior_terms):  # Then take those of the Bayesian model.
            pivoted = self.around(self._pilot, Choices(stated)).as_fitted(self._pilot.smoothing_parameters)
            rule = replace(rule, start=self._pilot.smoothing_parameters)
            estimate = fit_process(self.loglik, rule, pivoted.prior_terms, self._pilot)
        else:
            estimate = fit_process(self.loglik, rule, self.prior_terms)
        return self.around(estimate, Choices(stated)), estimate

    def as_sampled(self, smoothing: SmoothingOption) -> Self:
        estimate = self._pilot if smoothing is None else self.fit(smoothing)[1]
        return self.sampled_around(estimate, hold_smoothing=smoothing is not None)

    def sampled_around(self, estimate: Estimate, *, hold_smoothing: bool) -> Self:
        """Give the Bayesian model with a fit's pivots and signs, and if asked with its smoothing parameters."""
        rotated = self.around(estimate, Choices(self.source.arguments["priors"])).rotated
        inner = held_smoothing(rotated.inner, estimate.smoothing_parameters) if hold_smoothing else rotated.inner
        return replace(self, blocks=[replace(rotated, inner=inner)])

    @property
    def _pivots(self) -> Held:
        return next(block for block in self.prior_blocks if isinstance(block, Held))

    def start(self) -> Floats:
        vector = self.parameters.pack(*(part[0] for part in self.rotated.like))
        return self.parameters.pivoted(vector, np.isin(np.arange(len(vector)), self._pivots.positions))[0]

    def posterior_mode(self) -> Estimate:
        problem = replace(self, blocks=self.prior_blocks).problem()
        problem.lower[self._pivots.positions] = problem.upper[self._pivots.positions] = self._pivots.values
        rule = smoothing_at_mode(self.layout, self.prior_blocks)
        return fit_by_secants(partial(secant_at, self.loglik.score), problem, self.start(), rule)


def _summaries(subjects: Subjects) -> Floats:
    return np.column_stack([subjects.counts, subjects.total(subjects.values)])


def _read_components(components: object, size: int, subjects: Subjects) -> Parameters:
    if not isinstance(components, list | tuple) or len(components) != 2:
        raise InputError(f"components must be two numbers, for the intensity and the values, not {components!r}.")
    for count in components:
        check_count("each of components", count)
    if max(components) > size:
        cure = "Use fewer, or more knots."
        raise InputError(f"{max(components)} components are more than the {size} basis functions. {cure}")
    total = sum(components)
    check_size("the model", (2 + total) * size, 0, "Use fewer knots or components.")
    check_size("the subjects' statistics", size, size * len(subjects), "Use fewer knots.")
    seen = np.count_nonzero(subjects.counts)
    needed = 2 * (total + 1)
    if seen < needed:
        raise InputError(f"{seen} subjects have observations, and {total} scores need {needed}. Use fewer components.")
    if np.ptp(subjects.values) == 0:
        raise InputError(f"every value is {subjects.values[0]:g}, so there is nothing to model.")
    return Parameters(size, (components[0], components[1]))
