"""The families by name."""

from typing import Literal

from bayesjoint.errors import InputError, check_choice
from bayesjoint.families.base import Family
from bayesjoint.families.binomial import Bernoulli, Binomial
from bayesjoint.families.poisson import Poisson

type FamilyName = Literal["bernoulli", "binomial", "poisson"]
FAMILIES: dict[str, type[Family]] = {"bernoulli": Bernoulli, "binomial": Binomial, "poisson": Poisson}


def read_family(name: str, link: str | None = None, trials: str | None = None) -> Family:
    """Check a family's name, its link, and that it has a column of trials if and only if it takes one."""
    check_choice("family", name, FAMILIES)
    family = FAMILIES[name]
    if family.takes_trials and trials is None:
        raise InputError(
            f"family={name!r} needs trials=, the column of the numbers of trials. For 0/1 use 'bernoulli'."
        )
    if trials is not None and not family.takes_trials:
        raise InputError("trials applies to family='binomial' only. For a Poisson exposure, add offset(log(...)).")
    links = {each.name: each for each in family.links}
    link = link or family.links[0].name
    check_choice(f"link for the {name} family", link, links)
    return family(links[link])
