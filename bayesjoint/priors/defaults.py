"""A layout's parameters as groups, with weakly informative priors where the user stated none."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from bayesjoint.priors.choices import Choices
from bayesjoint.priors.families import Prior
from bayesjoint.priors.groups import Coefficients, Combination, Group, Shrunk, variable_name
from bayesjoint.terms.layout import SHARED, Layout, Placed
from bayesjoint.terms.parametric import INTERCEPT

#: Tails this heavy give way to data that disagree with a default.
DEGREES_OF_FREEDOM = 4.0
#: The standard deviation of each link's latent error, which is the natural size of an effect.
LINK_SCALES = {"probit": 1.0, "logit": 1.8, "cloglog": 1.3, "log": 1.0}


def default_sd(unit: float) -> Prior:
    """Give the default prior of a standard deviation on a link's scale."""
    return Prior("half_student_t", (DEGREES_OF_FREEDOM, unit))


def layout_groups(
    layout: Layout,
    choices: Choices,
    units: Mapping[str, float],
    levels: Mapping[str, float] = {},
    skip: Collection[int] = (),
) -> list[Group]:
    """Group a layout's coefficients.

    Parameters
    ----------
    units : mapping
        The natural size of an effect in each equation.
    levels : mapping
        The centre of each intercept's prior, if not zero.
    skip : collection of int
        Positions of intercepts that the model groups itself.
    """
    groups: list[Group] = []
    labels, natural = layout.natural()
    for name, predictor in layout.predictors.items():
        if INTERCEPT in predictor.parametric.names:
            position = layout.owners.index((name, INTERCEPT))
            if position not in skip:
                default = Prior("student_t", (DEGREES_OF_FREEDOM, levels.get(name, 0.0), 2 * units[name]))
                prior = choices.pick("coefficient", [name], [INTERCEPT], default)
                key, variable = f"{name}: {INTERCEPT}", variable_name(name, "intercept")
                groups.append(
                    Coefficients(f"{variable}_centred", np.array([position]), np.ones(1), None, [key], [prior])
                )
                groups.append(Combination(variable, natural[labels.index((name, INTERCEPT))]))
        groups += _slopes(layout, name, name, choices, units[name])
    first = next(iter(layout.predictors))
    groups += _slopes(layout, first, SHARED, choices, units[first]) if SHARED not in layout.predictors else []
    for placed in layout.smooths:
        groups += _smooth(placed, choices, units[placed.equations[0]])
    return groups


def _slopes(layout: Layout, equation: str, owner: str, choices: Choices, unit: float) -> Iterator[Group]:
    parametric, positions = layout.predictors[equation].parametric, layout.parametric_positions(equation)
    own = [
        j for j, name in enumerate(parametric.names) if layout.owners[positions[j]][0] == owner and name != INTERCEPT
    ]
    equations = [owner, *layout.predictors] if owner == SHARED else [owner]
    priors = []
    for j in own:
        default = Prior("student_t", (DEGREES_OF_FREEDOM, 0.0, unit / parametric.scale[j]))
        priors.append(
            choices.pick("coefficient", equations, [parametric.names[j], parametric.terms[j], "coefficients"], default)
        )
    if own:
        labels = [parametric.names[j] for j in own]
        keys = [f"{owner}: {label}" for label in labels]
        yield Coefficients(variable_name(owner, "slopes"), positions[own], parametric.scale[own], labels, keys, priors)


def _smooth(placed: Placed, choices: Choices, unit: float) -> Iterator[Group]:
    term, owner = placed.term, placed.owner
    name, equations = variable_name(owner, term.label), [owner, *placed.equations]
    null = ~term.penalties.any(axis=0)
    if count := int(null.sum()):
        default = Prior("student_t", (DEGREES_OF_FREEDOM, 0.0, unit))
        prior = choices.pick("coefficient", equations, [f"trend({term.label})", f"trend({term.call})"], default)
        labels = [str(number) for number in range(count)] if count > 1 else None
        keys = [f"{owner}: trend({term.label})"] * count
        yield Coefficients(f"{name}_trend", placed.positions[null], np.ones(count), labels, keys, [prior] * count)
    if null.all():
        return
    keys = [f"sd({label})" for label in term.penalty_labels]
    general = [f"sd({term.label})", f"sd({term.call})", "sd"]
    yield Shrunk(
        name,
        placed.positions[~null],
        term.coefficient_labels or range(len(null) - count),
        term.penalties[:, ~null],
        placed.penalty_positions,
        [variable_name(owner, label, "sd") for label in term.penalty_labels],
        [f"{owner}: {key}" for key in keys],
        [choices.pick("standard deviation", equations, [key, *general], default_sd(unit)) for key in keys],
    )
