"""Reading the arguments that say what a joint model is."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations

import numpy as np

from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.copulas.names import read_copula
from bayesjoint.errors import InputError, check_choice, listing, located
from bayesjoint.families.base import Family
from bayesjoint.families.catalogue import read_margin
from bayesjoint.families.links import BINARY_LINKS
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.joint.structure import Structure
from bayesjoint.specifications.responses import Response
from bayesjoint.specifications.source import Arguments
from bayesjoint.terms.formula import RightSide, parse_right_side, split_formula

_MOST_EQUATIONS = 8


def read_equations(given: Arguments, known: Collection[str]) -> Equations:
    """Parse and check the arguments. Those of `JointBinary` have no families."""
    formulas = _read_formulas(given["formulas"], known)
    margins = _read_margins(given, formulas)
    dispersions = _read_dispersions(given.get("dispersion"), margins, known)
    both = formulas | dispersions
    covariates = {y: [x for name in margin.equations for x in both[name].columns] for y, margin in margins.items()}
    structure = Structure.of(covariates, {y: margin.family for y, margin in margins.items()}, given["observed_if"])
    responses = structure.responses
    copula = read_copula(given["copula"], responses)
    by_pairs = "families" not in given and isinstance(copula, Gaussian) and len(responses) > 3
    if by_pairs and (any(map(structure.causes, responses)) or given["dependence"] is not None):
        raise InputError(
            "with four or more equations the margins are fitted separately, which rules out dependence=, observed_if"
            " and a response as a covariate. For those, use Joint with families='bernoulli'."
        )
    _check_copula(copula, structure, margins)
    ordered = {y: formulas[y] for y in responses}
    ordered |= _read_dependence(given["dependence"], copula, structure, list(formulas), known)
    ordered |= {name: dispersions[name] for y in responses if (name := margins[y].dispersion)}
    return Equations(ordered, {y: margins[y] for y in responses}, structure, copula, by_pairs)


def _read_formulas(given: str | list[str] | tuple[str, ...], known: Collection[str]) -> dict[str, RightSide]:
    formulas = list(given) if isinstance(given, list | tuple) else [given]
    if not formulas:
        raise InputError("give at least one formula.")
    parsed: dict[str, RightSide] = {}
    for number, formula in enumerate(formulas, 1):
        with located(f"Formula {number}"):
            response, right_side = split_formula(formula, known)
        if response in parsed:
            raise InputError(f"{response!r} is the response of two formulas. Each needs its own.")
        with located(f"Equation {response!r}"):
            parsed[response] = parse_right_side(right_side, known)
    return parsed


def _read_margins(given: Arguments, formulas: Mapping[str, RightSide]) -> dict[str, Response]:
    responses = list(formulas)
    links = _one_for_each("links", given["links"], responses)
    if "families" not in given:
        for link in links.values():
            check_choice("link", link, BINARY_LINKS)
    elif len(responses) > _MOST_EQUATIONS:
        raise InputError(
            f"Joint takes up to {_MOST_EQUATIONS} equations, not {len(responses)}. JointBinary fits more binary ones"
            " by pairs."
        )
    families = _one_for_each("families", given.get("families", "bernoulli"), responses)
    limits = _by_response("censored", given.get("censored"), responses, "{'hours': {'lower': 0}}")
    margins = {}
    for name in responses:
        with located(f"Equation {name!r}"):
            family = read_margin(families.get(name, ""), links.get(name))
            Response(name, family).check_formula(formulas[name])
        with located(f"censored[{name!r}]"):
            margins[name] = Response(name, family, *_read_limits(limits.get(name, {}), family))
    return margins


def _read_limits(limits: object, family: Family) -> tuple[float, float]:
    if not isinstance(limits, Mapping):
        raise InputError("give a dict such as {'lower': 0}, {'upper': 100}, or both.")
    if limits and (family.binary or isinstance(family, Ordinal)):
        raise InputError("a response of categories cannot be censored. Leave it out.")
    low, high = (-1, np.inf) if family.discrete else family.support
    for side, limit in limits.items():
        check_choice("limit", side, ("lower", "upper"))
        if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or (family.discrete and limit % 1):
            raise InputError(f"the {side} limit must be a {'whole ' * family.discrete}number, not {limit!r}.")
        if not low < float(limit) < high:
            raise InputError(
                f"the {str(family).lower()} family has no chance of reaching {limit}. For a heap of values there, use"
                " 'gaussian', or select the others by a 'bernoulli' equation with observed_if."
            )
    lower = float(limits.get("lower", -np.inf))
    upper = float(limits.get("upper", np.inf))
    if lower >= upper:
        raise InputError("the lower limit must be below the upper one.")
    return lower, upper


def _read_dispersions(
    given: Mapping[str, str] | None, margins: Mapping[str, Response], known: Collection[str]
) -> dict[str, RightSide]:
    texts = _by_response("dispersion", given, list(margins), "{'y': '~ x'}")
    parsed = {}
    for name, margin in margins.items():
        with located(f"dispersion[{name!r}]"):
            if margin.dispersion:
                parsed[margin.dispersion] = parse_right_side(texts.get(name, "1"), known)
            elif name in texts:
                raise InputError(f"the {str(margin.family).lower()} family has no dispersion parameter. Leave it out.")
    return parsed


def _check_copula(copula: Copula, structure: Structure, margins: Mapping[str, Response]) -> None:
    responses = structure.responses
    is_plain = all(margin.family.binary for margin in margins.values()) and not any(map(structure.rivals, responses))
    if len(responses) > 2 and not is_plain and not isinstance(copula, Gaussian | Independence):
        raise InputError(
            f"three responses take the {copula.label} only if all are binary, without switching regimes. Use"
            " copula='gaussian', or two equations."
        )
    if copula.root is not None and structure.causes(responses[copula.root]):
        raise InputError(
            f"a pair copula cannot condition on {responses[copula.root]!r}, which depends on another response or is"
            " selected by one. Condition on the response that comes first."
        )


def _read_dependence(
    given: str | list[str] | None, copula: Copula, structure: Structure, listed: list[str], known: Collection[str]
) -> dict[str, RightSide]:
    """Parse the copula's formulas, which follow the order in which the user ``listed`` the responses."""
    responses = structure.responses
    names = ["~".join(responses[j] for j in slot) for slot in copula.slots]
    if given is not None and not names:
        raise InputError("dependence needs two or more equations and a copula. Leave it out.")
    stated = names
    if names and any(map(structure.rivals, responses)):
        pairs = (pair for pair in combinations(listed, 2) if pair[1] not in structure.rivals(pair[0]))
        stated = ["~".join(sorted(pair, key=responses.index)) for pair in pairs]
    texts: dict[str, str] = _one_for_each("dependence", given or "1", stated)
    parsed = {}
    for name in names:
        with located(f"Dependence {name!r}"):
            parsed[name] = parse_right_side(texts.get(name, "1"), known)
            if used := [response for response in responses if response in parsed[name].columns]:
                raise InputError(f"it cannot depend on the response {listing(used)}. Use covariates only.")
    return parsed


def _one_for_each[T](
    argument: str, value: T | list[T] | tuple[T, ...] | Mapping[str, T], names: Sequence[str]
) -> dict[str, T]:
    if isinstance(value, Mapping):
        return _by_response(argument, value, names, "")
    values = list(value) if isinstance(value, list | tuple) else [value] * len(names)
    if len(values) != len(names):
        raise InputError(f"{argument} has {len(values)} entries. Give one string, or one for each of {listing(names)}.")
    return dict(zip(names, values, strict=True))


def _by_response[T](argument: str, value: Mapping[str, T] | None, names: Sequence[str], example: str) -> dict[str, T]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{argument} must be a dict by response, such as {example}.")
    for name in value or {}:
        check_choice(f"equation in {argument}", name, names)
    return dict(value or {})
