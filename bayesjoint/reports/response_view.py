"""One response's part of an export, as ArviZ's leave-one-out checks take it.

The log-likelihood stays that of the whole unit. Its inverse reweights the posterior to the one without that unit
(Vehtari, Gelman and Gabry 2017), and the response's own share would leave the unit's other responses in.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesjoint.arrays import Floats
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.parameters.blocks import variable_name
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.binary.specification import BinarySpecification

_OUTCOME_GROUPS = ("observed_data", "posterior_predictive", "prior_predictive")


def variables(specification: Specification) -> dict[str, str]:
    """Give each response's variable in the full export, by the response's own name and by its column's."""
    observed = specification.observed
    if "response" not in observed.coordinates:
        return {specification.modelled().columns[0]: observed.name}
    labels = {str(label): str(label) for label in observed.coordinates["response"]} | dict(observed.columns)
    return {name: variable_name(observed.name, label) for name, label in labels.items()}


def narrow(tree: xr.DataTree, specification: Specification, response: str, chains: Floats, seed: int) -> None:
    """Keep one response alone, under one name, in the units where it is seen."""
    sources = dict.fromkeys(_OUTCOME_GROUPS, variables(specification)[response])
    sources["log_likelihood"] = specification.observed.name
    arrays = {group: tree[group].dataset[source] for group, source in sources.items() if group in tree}
    if isinstance(specification, BinarySpecification) and specification.structure.selectors[response]:
        seen = specification.rows.frame[response].notna().to_numpy()
        arrays = {group: array.isel(row=seen) for group, array in arrays.items()}
        if (drawn := arrays.get("posterior_predictive")) is not None:
            arrays["posterior_predictive"] = drawn.copy(data=_draw_where_seen(specification, response, chains, seed))
    for group, array in arrays.items():
        tree[group] = xr.Dataset({variable_name(response): array}, attrs=tree[group].attrs)


def _draw_where_seen(specification: BinarySpecification, response: str, chains: Floats, seed: int) -> NDArray[np.int8]:
    """Draw the response given that it is seen: the rows that were selected are no random sample of all."""
    structure = specification.structure
    frame = specification.rows.frame.dropna(subset=response)
    selectors = structure.selectors[response]
    causes = {parent for name in (response, *selectors) for parent in structure.ancestors(name)}
    probability = specification.probabilities(frame).probability(response, {}, known=sorted(causes | set(selectors)))
    rng = np.random.default_rng(seed)
    draws = chains.reshape(-1, chains.shape[-1])
    values = np.empty((len(draws), len(frame)), np.int8)
    for rows in row_slices(len(frame), len(draws)):
        probabilities = probability(draws, rows)
        values[:, rows] = rng.random(probabilities.shape) < probabilities
    return values.reshape(*chains.shape[:2], -1)
