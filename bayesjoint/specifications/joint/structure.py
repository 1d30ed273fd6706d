"""How the responses of a joint model cause and select one another."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from bayesjoint.arrays import Mask
from bayesjoint.data.columns import as_binary
from bayesjoint.errors import DataWarning, InputError, check_choice, listing, located, warn
from bayesjoint.families.base import Family

#: The value that each of some responses must have.
type Conditions = dict[str, object]


@dataclass(frozen=True, eq=False)
class Structure:
    """A recursive system."""

    responses: list[str]
    #: The responses that are covariates in each equation.
    parents: dict[str, list[str]]
    #: What other responses must be for each to be seen, directly or through one another.
    selectors: dict[str, Conditions]
    #: The responses, each after its parents and selectors.
    order: list[str]

    @classmethod
    def of(
        cls, covariates: Mapping[str, Sequence[str]], families: Mapping[str, Family], observed_if: object
    ) -> "Structure":
        """Read and check the system, given the columns that each response's equation uses."""
        responses = list(covariates)
        parents = {name: [other for other in responses if other in covariates[name]] for name in responses}
        with located("observed_if"):
            selectors = _read_selection(observed_if, families)
        try:
            order = list(TopologicalSorter({y: [*parents[y], *selectors[y]] for y in responses}).static_order())
        except CycleError as error:
            raise InputError(
                f"the responses depend on each other in a cycle: {' -> '.join(error.args[1])}. Such a system has no"
                " coherent probabilities. Remove one of these covariates or observed_if rules."
            ) from None
        for name in order:
            rules = [rule for y, value in selectors[name].items() for rule in (*selectors[y].items(), (y, value))]
            selectors[name] = dict(rules)
            if any(selectors[name][y] != value for y, value in rules):
                raise InputError(f"observed_if: the rules for {name!r} contradict each other, so it is never seen.")
            for parent in parents[name]:
                if extra := dict(rule for rule in selectors[parent].items() if rule not in rules):
                    wanted = " and ".join(f"{y!r} is {value}" for y, value in extra.items())
                    raise InputError(
                        f"Equation {name!r} uses {parent!r}, which is seen only where {wanted}."
                        f" Add that to observed_if[{name!r}]."
                    )
        system = cls(responses, parents, selectors, order)
        # Switching regimes go last. One of their partial correlations can then be held without limiting the others.
        responses = sorted(responses, key=lambda name: len(system.rivals(name)))
        return cls(responses, parents, selectors, order)

    def rivals(self, name: str) -> list[str]:
        """List the responses that are never seen together with one."""
        own = self.selectors[name]
        return [y for y in self.responses if any(own.get(s, value) != value for s, value in self.selectors[y].items())]

    def require_together(self, names: Collection[str]) -> None:
        """Raise if a quantity depends on the correlation of two switching regimes."""
        for name in names:
            if rivals := [y for y in self.rivals(name) if y in names]:
                raise InputError(
                    f"{name!r} and {listing(rivals)} are never seen together, so the data say nothing of their"
                    " correlation, which this needs. Ask about one regime at a time, or use ate()."
                )

    def ancestors(self, name: str, cut: Collection[str] = ()) -> list[str]:
        """List the responses that affect one through the formulas, without passing through those in ``cut``."""
        parents = [parent for parent in self.parents[name] if parent not in cut]
        found = set(parents).union(*(self.ancestors(parent, cut) for parent in parents))
        return [response for response in self.order if response in found]

    def causes(self, name: str) -> list[str]:
        """List a response's parents and selectors."""
        return list(dict.fromkeys([*self.parents[name], *self.selectors[name]]))

    def history(self, name: str) -> list[str]:
        """List a response with all those that decide its value, or whether it is seen."""
        found = {name}.union(*(self.history(cause) for cause in self.causes(name)))
        return [response for response in self.order if response in found]

    def seen(self, name: str, frame: pd.DataFrame) -> Mask:
        """Mark the rows that meet a response's conditions."""
        met = [frame[y].to_numpy() == value for y, value in self.selectors[name].items()]
        return np.asarray(np.all([np.ones(len(frame), dtype=bool), *met], axis=0))

    def warn_without_instruments(self, covariates: Mapping[str, Sequence[str]]) -> None:
        """Warn of each treatment or selection equation that has no covariate of its own."""
        for name in self.responses:
            for cause in self.causes(name):
                if not set(covariates[cause]) - set(covariates[name]) - set(self.selectors[name]):
                    warn(
                        f"Equation {cause!r} has no instrument: each of its covariates is also in equation {name!r}."
                        " Their correlation is then identified by the assumed distribution alone. Add a covariate"
                        f" that affects only {cause!r}, or see how much it matters with sensitivity().",
                        DataWarning,
                    )


def _read_selection(observed_if: object, families: Mapping[str, Family]) -> dict[str, Conditions]:
    selectors: dict[str, Conditions] = {name: {} for name in families}
    if not isinstance(observed_if, Mapping | None):
        raise InputError("give a dict such as {'y2': ['y1']}.")
    for name, rule in (observed_if or {}).items():
        check_choice("response", name, families)
        for selector in rule if isinstance(rule, list | tuple | Mapping) else [rule]:
            check_choice("response", selector, families)
            value = rule[selector] if isinstance(rule, Mapping) else 1
            if not np.isscalar(value):
                raise InputError(f"give {selector!r} one value, not {value!r}.")
            if families[selector].binary:
                value = int(as_binary(pd.Series([value], name=selector))[0])
            elif not families[selector].discrete or not isinstance(rule, Mapping):
                by_value = f", or give one value, as in {{{name!r}: {{{selector!r}: 2}}}}" * families[selector].discrete
                raise InputError(
                    f"{selector!r} is not binary. Select by a 0/1 column with a 'bernoulli' equation{by_value}."
                )
            selectors[name][selector] = value
    return selectors
