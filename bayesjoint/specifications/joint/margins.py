"""Where the margins of a joint model start, and the priors of their parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.parameters.blocks import Coefficients, variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import DEGREES_OF_FREEDOM
from bayesjoint.parameters.priors import Prior
from bayesjoint.specifications.joint.responses import LOG_WIDTHS, Response
from bayesjoint.terms.design import Columns
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT


@dataclass(frozen=True, eq=False)
class NullModel:
    """A response's distribution without covariates, by its moments."""

    response: Response
    mean: float
    variance: float

    @classmethod
    def of(cls, response: Response, rows: FittedRows) -> "NullModel":
        """Measure a response on the fitted rows."""
        return cls(response, *response.moments(rows))

    @property
    def unit(self) -> float:
        """That of the response's predictor."""
        return self.response.family.unit(self.variance)

    def prior_levels(self) -> dict[str, float]:
        """Give the centre of the prior of each predictor's mean."""
        family = self.response.family
        level = 0.0 if family.categories is not None else float(family.link.function(np.array(self.mean)))
        levels = level, family.start_second(self.mean, self.variance)
        return dict(zip(self.response.equations, levels, strict=False))

    def start(self, layout: Layout, rows: FittedRows, predictors: Mapping[str, Columns], start: Floats) -> None:
        """Write the intercepts, and any widths, that match the response's distribution."""
        name = self.response.name
        family = self.response.family
        y = self.response.numbers(rows.frame[name])
        seen = ~np.isnan(y)
        weights = rows.weights[seen]
        offsets = {each: predictors[each].offset[seen] for each in self.response.equations}
        means = {each: float(np.average(offset, weights=weights)) for each, offset in offsets.items()}
        levels = {each: level - means[each] for each, level in self.prior_levels().items()}
        if isinstance(family, Ordinal):
            # A fold of the rows may lack a category.
            totals = np.bincount(y[seen].astype(np.intp), weights, len(family.levels)) + weights.mean() / 10
            cuts = family.link.function(totals.cumsum()[:-1] / totals.sum())
            levels[name] -= cuts[0]
            start[self.response.widths(layout)] = np.log(np.diff(cuts))
        elif family.binary:
            levels[name] += float(family.link.function(np.array(self.mean)))
        else:
            levels[name] = family.link.intercept(np.array(self.mean), offsets[name], weights)
        for each, level in levels.items():
            if (each, INTERCEPT) in layout.owners:
                start[layout.owners.index((each, INTERCEPT))] = level / layout.predictors[each].unit

    def limit(self, layout: Layout, upper: Floats) -> None:
        """Bound the dispersion's intercept, so that a search towards the family's limit ends."""
        if (owner := (self.response.dispersion, INTERCEPT)) in layout.owners:
            upper[layout.owners.index(owner)] = self.response.family.largest_second(self.mean)


def width_blocks(margins: Mapping[str, Response], layout: Layout, choices: Choices) -> Iterator[Coefficients]:
    """Give each ordinal response's log widths their places and their priors."""
    for name, margin in margins.items():
        if isinstance(family := margin.family, Ordinal) and (count := len(family.levels) - 2):
            typical = family.prior_scale * min(1, 4 / len(family.levels))
            default = Prior("student_t", (DEGREES_OF_FREEDOM, float(np.log(typical)), 1.0))
            priors = [choices.pick("coefficient", [name], [LOG_WIDTHS], default)] * count
            labels = list(map(str, family.levels[1:-1]))
            at = layout.reserve(name, LOG_WIDTHS, count)
            keys = [f"{name}: {LOG_WIDTHS}"] * count
            yield Coefficients(variable_name(name, LOG_WIDTHS), at, np.ones(count), labels, keys, priors)


def explain_limits(estimate: Estimate, layout: Layout, margins: Mapping[str, Response]) -> tuple[list[str], Estimate]:
    """Name the dispersions that run to their family's limit, and clear the faults that this accounts for."""
    faults = estimate.faults.copy()
    messages = []
    for name, margin in margins.items():
        if margin.dispersion and margin.family.at_limit:
            at = layout.positions[margin.dispersion]
            if np.isin(faults[at], [Fault.AT_LIMIT, Fault.UNBOUNDED]).any():
                where = " in some rows or all" if len(at) > 1 else ""
                messages.append(
                    f"The {margin.family.dispersion} of {name!r} runs to infinity{where}: {margin.family.at_limit}."
                )
                faults[at] = Fault.NONE
    return messages, replace(estimate, faults=faults)
