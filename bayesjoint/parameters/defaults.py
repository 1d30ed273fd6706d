"""A layout's parameters as groups, with weakly informative priors where the user stated none."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.parameters.blocks import Coefficients, Combination, ParameterBlock, Shrunk, variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.priors import Prior
from bayesjoint.terms.layout import SHARED, Layout, Placed
from bayesjoint.terms.parametric import INTERCEPT

#: Tails this heavy give way to data that disagree with a default.
DEGREES_OF_FREEDOM = 4.0


def default_sd(unit: float) -> Prior:
    """Give the default prior of a standard deviation on a link's scale."""
    return Prior("half_student_t", (DEGREES_OF_FREEDOM, unit))


def layout_blocks(
    layout: Layout,
    choices: Choices,
    units: Mapping[str, float],
    levels: Mapping[str, float] = {},
    skip: Collection[int] = (),
) -> list[ParameterBlock]:
    """Group a layout's coefficients.

    Parameters
    ----------
    units : mapping
        The natural size of an effect in each equation.
    levels : mapping
        The centre of the prior of each predictor's mean, offset included, if not zero.
    skip : collection of int
        Positions of intercepts that the model groups itself.
    """
    blocks: list[ParameterBlock] = []
    for name, predictor in layout.predictors.items():
        if INTERCEPT in predictor.parametric.names and layout.owners.index((name, INTERCEPT)) not in skip:
            blocks += _intercept(layout, name, choices, levels.get(name, 0.0), units[name])
        blocks += _slopes(layout, name, name, choices, units[name])
    first = next(iter(layout.predictors))
    blocks += _slopes(layout, first, SHARED, choices, units[first]) if SHARED not in layout.predictors else []
    for placed in layout.smooths:
        blocks += _smooth(layout, placed, choices, units[placed.equations[0]])
    return blocks


def _independent(block: Coefficients, stated: Floats, default: Floats) -> Iterator[ParameterBlock]:
    """Put each prior on its row of ``stated``, the coefficient as reported, or of ``default``, which no origin moves.

    A variable whose priors are not on the reported coefficients is named as centred, and those stand beside it.
    """
    mixing = np.where([[prior.stated] for prior in block.priors], stated, default)
    if np.count_nonzero(mixing) > len(mixing):
        block = replace(block, mixing=mixing)
    if np.array_equal(mixing, stated) or block.name.endswith("_centred"):
        yield block
        return
    yield replace(block, name=f"{block.name}_centred")
    reported = stated / block.scale[:, None]
    yield Combination(block.name, reported[0] if block.labels is None else reported, block.labels)


def _default_rows(layout: Layout, equation: str, positions: Integers) -> tuple[Floats, Floats]:
    """Give the rows of the functions that some coefficients' default priors are of, and their columns' spreads."""
    rows = _unit_rows(layout, positions)
    basis = layout.predictors[equation].prior_basis
    if basis is None or not np.isin(positions, layout.positions[equation]).all():  # A baseline is no term of it.
        return rows, np.ones(len(positions))
    unpenalized = [position for position in layout.positions[equation] if not layout.penalties[:, position].any()]
    own = [unpenalized.index(position) for position in positions]
    rows[:, unpenalized] = basis[own] / basis[own, own][:, None]
    return rows, basis[own, own]


def _unit_rows(layout: Layout, positions: Integers) -> Floats:
    return np.asarray(positions[:, None] == np.arange(len(layout)), dtype=float)


def _intercept(layout: Layout, equation: str, choices: Choices, level: float, unit: float) -> Iterator[ParameterBlock]:
    predictor = layout.predictors[equation]
    name = variable_name(equation, "intercept")
    at = np.array([layout.owners.index((equation, INTERCEPT))])
    default = Prior("student_t", (DEGREES_OF_FREEDOM, level - predictor.mean_offset, 2 * unit * predictor.unit))
    prior = choices.pick("coefficient", [equation], [INTERCEPT], default)
    block = Coefficients(
        f"{name}_centred", at, np.full(1, 1 / predictor.unit), None, [f"{equation}: {INTERCEPT}"], [prior]
    )
    yield from _independent(block, _unit_rows(layout, at), _default_rows(layout, equation, at)[0])
    yield Combination(name, layout.natural_rows(equation)[predictor.parametric.names.index(INTERCEPT)])


def _slopes(layout: Layout, equation: str, owner: str, choices: Choices, unit: float) -> Iterator[ParameterBlock]:
    parametric = layout.predictors[equation].parametric
    positions = layout.parametric_positions(equation)
    names = parametric.names
    terms = parametric.terms
    own = [j for j, name in enumerate(names) if layout.owners[positions[j]][0] == owner and name != INTERCEPT]
    if not own:
        return
    equations = [owner, *layout.predictors] if owner == SHARED else [owner]
    scale = parametric.scale[own] / layout.predictors[equation].unit
    rows, spreads = _default_rows(layout, equation, positions[own])
    priors = []
    for j, size in zip(own, scale * spreads, strict=True):
        default = Prior("student_t", (DEGREES_OF_FREEDOM, 0.0, unit / size))
        priors.append(choices.pick("coefficient", equations, [names[j], terms[j], "coefficients"], default))
    labels = [names[j] for j in own]
    keys = [f"{owner}: {label}" for label in labels]
    block = Coefficients(variable_name(owner, "slopes"), positions[own], scale, labels, keys, priors)
    natural = layout.natural_rows(equation)[own]
    yield from _independent(block, natural / natural[:, positions[own]].diagonal()[:, None], rows)


def _smooth(layout: Layout, placed: Placed, choices: Choices, unit: float) -> Iterator[ParameterBlock]:
    term = placed.term
    owner = placed.owner
    name = variable_name(owner, term.label)
    equations = [owner, *placed.equations]
    null = ~term.penalties.any(axis=0)
    if count := int(null.sum()):
        at = placed.positions[null]
        names = [f"trend({term.label})", f"trend({term.call})"]
        rows, spreads = _default_rows(layout, placed.equations[0], at)
        defaults = (Prior("student_t", (DEGREES_OF_FREEDOM, 0.0, unit / spread)) for spread in spreads)
        priors = [choices.pick("coefficient", equations, names, default) for default in defaults]
        labels = [str(number) for number in range(count)] if count > 1 else None
        block = Coefficients(f"{name}_trend", at, np.ones(count), labels, [f"{owner}: {names[0]}"] * count, priors)
        yield from _independent(block, _unit_rows(layout, at), rows)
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
