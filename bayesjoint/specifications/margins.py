"""Where responses start, and the priors, limits and names of their own parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.families.observations import Observations
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.blocks import Coefficients, variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import DEGREES_OF_FREEDOM
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.log_linear import LogLinear
from bayesjoint.specifications.responses import LOG_WIDTHS, Response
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

    @classmethod
    def of_observations(cls, response: Response, seen: Observations, weights: Floats) -> "NullModel":
        """Measure a response that is in memory. Its mean is that of one trial."""
        y = response.family.modelled(seen.y)
        mean = np.average(y, weights=weights)
        trials = np.average(seen.trials, weights=weights) if response.family.takes_trials else 1.0
        return cls(response, float(mean / trials), float(np.average((y - mean) ** 2, weights=weights)))

    def level(self, offset: Floats, weights: Floats) -> float:
        """Give the intercept that matches the mean. That of an ordinal response's numbers has no meaning."""
        family = self.response.family
        return 0.0 if isinstance(family, Ordinal) else family.link.intercept(np.array(self.mean), offset, weights)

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

    def start(self, layout: Layout, y: Floats, weights: Floats, predictors: Mapping[str, Columns], out: Floats) -> None:
        """Write the intercepts, and any widths, that match the distribution of the response's numbers."""
        name = self.response.name
        family = self.response.family
        seen = ~np.isnan(y)
        weights = weights[seen]
        offsets = {each: predictors[each].offset[seen] for each in self.response.equations}
        means = {each: float(np.average(offset, weights=weights)) for each, offset in offsets.items()}
        levels = {each: level - means[each] for each, level in self.prior_levels().items()}
        if isinstance(family, Ordinal):
            # A fold of the rows may lack a category.
            totals = np.bincount(y[seen].astype(np.intp), weights, len(family.levels)) + weights.mean() / 10
            cuts = family.link.function(totals.cumsum()[:-1] / totals.sum())
            levels[name] -= cuts[0]
            out[self.response.widths(layout)] = np.log(np.diff(cuts))
        elif family.binary:
            levels[name] += float(family.link.function(np.array(self.mean)))
        else:
            levels[name] = self.level(offsets[name], weights)
        for each, level in levels.items():
            if (each, INTERCEPT) in layout.owners:
                out[layout.owners.index((each, INTERCEPT))] = level / layout.predictors[each].unit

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


def width_transforms(widths: Sequence[Coefficients]) -> list[LogLinear]:
    """Give the maps from the `width_blocks` to the widths."""
    return [LogLinear(at[None], np.eye(1)) for block in widths for at in block.positions]


def with_cut_points(
    layout: Layout, margins: Mapping[str, Response], order: Sequence[str]
) -> tuple[list[tuple[str, str]], Analytic]:
    """Give some equations' coefficients as they are reported, with cut points for an ordinal response's intercept."""
    labels, matrix = layout.natural()
    ordinals = [margin for margin in margins.values() if isinstance(margin.family, Ordinal)]
    intercepts = [labels.index((margin.name, INTERCEPT)) for margin in ordinals]
    labels += [(margin.name, cut) for margin in ordinals for cut in margin.cut_labels()]
    shown = [row for name in order for row, label in enumerate(labels) if label[0] == name and row not in intercepts]

    def compute(coefficients: Numbers) -> Numbers:
        values = matrix @ coefficients[: len(layout)]
        cuts = [y.later_cuts(layout, coefficients) - values[at] for y, at in zip(ordinals, intercepts, strict=True)]
        return np.concatenate([values, *cuts])[shown]

    return [labels[row] for row in shown], compute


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
