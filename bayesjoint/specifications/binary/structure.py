"""How the responses relate: which are covariates of others, and which decide whether others are seen."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from bayesjoint.arrays import Mask
from bayesjoint.data.columns import as_binary, name_rows
from bayesjoint.errors import DataWarning, InputError, check_choice, listing, located, warn


@dataclass(frozen=True, eq=False)
class Structure:
    """A recursive system."""

    responses: list[str]
    #: The responses that are covariates in each equation.
    parents: dict[str, list[str]]
    #: The responses that must be 1 for each to be seen, directly or through one another.
    selectors: dict[str, list[str]]
    #: The responses, each after its parents and selectors.
    order: list[str]

    @classmethod
    def of(cls, covariates: Mapping[str, Sequence[str]], observed_if: object) -> "Structure":
        """Read and check the system, given the columns that each response's equation uses."""
        responses = list(covariates)
        parents = {name: [other for other in responses if other in covariates[name]] for name in responses}
        selectors = _read_selection(observed_if, responses)
        try:
            order = list(TopologicalSorter({y: parents[y] + selectors[y] for y in responses}).static_order())
        except CycleError as error:
            raise InputError(
                f"the responses depend on each other in a cycle: {' -> '.join(error.args[1])}. Such a system has no"
                " coherent probabilities. Remove one of these covariates or observed_if rules."
            ) from None
        for name in order:
            selectors[name] = list(dict.fromkeys(y for first in selectors[name] for y in (*selectors[first], first)))
            for parent in parents[name]:
                if extra := [y for y in selectors[parent] if y not in selectors[name]]:
                    raise InputError(
                        f"Equation {name!r} uses {parent!r}, which is seen only where {listing(extra)} is 1."
                        f" Add that to observed_if[{name!r}]."
                    )
        return cls(responses, parents, selectors, order)

    def ancestors(self, name: str, cut: Collection[str] = ()) -> list[str]:
        """List the responses that affect one through the formulas, without passing through those in ``cut``."""
        parents = [parent for parent in self.parents[name] if parent not in cut]
        found = set(parents).union(*(self.ancestors(parent, cut) for parent in parents))
        return [response for response in self.order if response in found]

    def causes(self, name: str) -> list[str]:
        """List a response's parents and selectors."""
        return list(dict.fromkeys(self.parents[name] + self.selectors[name]))

    def history(self, name: str) -> list[str]:
        """List a response with all those that decide its value, or whether it is seen."""
        found = {name}.union(*(self.history(cause) for cause in self.causes(name)))
        return [response for response in self.order if response in found]

    def seen(self, frame: pd.DataFrame) -> dict[str, Mask]:
        """Tell where the rules say that each response is seen, in a frame from `encode`."""
        return {name: (frame[self.selectors[name]] == 1).all(axis=1).to_numpy() for name in self.responses}

    def encode(self, frame: pd.DataFrame, *, strict: bool = True) -> pd.DataFrame:
        """Recode the responses that are present as 0 and 1, with NaN where they are missing or not seen.

        Unless ``strict``, the selection rules are ignored: the values are taken as set by the user.
        """
        frame = frame.copy(deep=False)
        for name in (name for name in self.order if name in frame):
            with located(f"Equation {name!r}"):
                values = as_binary(frame[name])
                for selector in (y for y in self.selectors[name] if strict and y in frame):
                    unseen = (frame[selector] == 0).to_numpy()
                    if (faulty := unseen & (values == 1)).any():
                        raise InputError(
                            f"{name!r} is 1 in {name_rows(frame, faulty)}, where {selector!r} is 0 and observed_if"
                            " says that it is not seen. Blank those values, or correct the rule."
                        )
                    values[unseen] = np.nan
            frame[name] = values
        return frame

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


def _read_selection(observed_if: object, responses: list[str]) -> dict[str, list[str]]:
    selectors: dict[str, list[str]] = {name: [] for name in responses}
    with located("observed_if"):
        if not isinstance(observed_if, Mapping | None):
            raise InputError("give a dict such as {'y2': ['y1']}.")
        for name, rule in (observed_if or {}).items():
            check_choice("response", name, responses)
            selectors[name] = list(rule) if isinstance(rule, list | tuple) else [rule]
            for selector in selectors[name]:
                check_choice("response", selector, responses)
    return selectors
