"""One response's part of an export, as ArviZ's leave-one-out checks take it.

The log-likelihood stays that of the whole unit. Its inverse reweights the posterior to the one without that unit
(Vehtari, Gelman and Gabry 2017), and the response's own share would leave the unit's other responses in.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesjoint.arrays import Floats
from bayesjoint.errors import check_choice
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.parameters.blocks import variable_name
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.binary.specification import BinarySpecification

_OUTCOME_GROUPS = ("observed_data", "posterior_predictive", "prior_predictive")


@dataclass(frozen=True, eq=False)
class ResponseView:
    """A ``response`` of a model, and the ``variable`` that holds it in the full export."""

    specification: Specification
    response: str
    variable: str

    @classmethod
    def of(cls, specification: Specification, response: str) -> Self:
        """Find a response by its own name or its column's."""
        observed = specification.observed
        if "response" in observed.coordinates:
            labels = {str(label): str(label) for label in observed.coordinates["response"]} | dict(observed.columns)
            variables = {name: variable_name(observed.name, label) for name, label in labels.items()}
        else:
            variables = {specification.modelled().columns[0]: observed.name}
        check_choice("response", response, variables)
        return cls(specification, response, variables[response])

    def narrow(self, tree: xr.DataTree, chains: Floats, seed: int) -> None:
        """Keep this response alone, under one name, in the units where it is seen."""
        sources = dict.fromkeys(_OUTCOME_GROUPS, self.variable) | {"log_likelihood": self.specification.observed.name}
        arrays = {group: tree[group].dataset[source] for group, source in sources.items() if group in tree}
        if (
            isinstance(self.specification, BinarySpecification)
            and self.specification.structure.selectors[self.response]
        ):
            seen = self.specification.rows.frame[self.response].notna().to_numpy()
            arrays = {group: array.isel(row=seen) for group, array in arrays.items()}
            if (drawn := arrays.get("posterior_predictive")) is not None:
                arrays["posterior_predictive"] = drawn.copy(data=self._draw_where_seen(chains, seed))
        for group, array in arrays.items():
            tree[group] = xr.Dataset({variable_name(self.response): array}, attrs=tree[group].attrs)

    def _draw_where_seen(self, chains: Floats, seed: int) -> NDArray[np.int8]:
        """Draw the response given that it is seen: the rows that were selected are no random sample of all."""
        assert isinstance(self.specification, BinarySpecification)
        structure = self.specification.structure
        frame = self.specification.rows.frame.dropna(subset=self.response)
        selectors = structure.selectors[self.response]
        causes = {parent for name in (self.response, *selectors) for parent in structure.ancestors(name)}
        chance = self.specification.probabilities(frame).chance(
            self.response, {}, known=sorted(causes | set(selectors))
        )
        rng = np.random.default_rng(seed)
        draws = chains.reshape(-1, chains.shape[-1])
        values = np.empty((len(draws), len(frame)), np.int8)
        for rows in row_slices(len(frame), len(draws)):
            chances = chance(draws, rows)
            values[:, rows] = rng.random(chances.shape) < chances
        return values.reshape(*chains.shape[:2], -1)
