"""Draws as the labelled groups that ArviZ reads."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesjoint.arrays import Floats
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.errors import DataWarning, check_choice, check_count, warn
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.parameters.blocks import variable_name
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.lazy import LogLikelihoods, WhenRead
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.joint.specification import JointSpecification

_MOST_AT_ONCE = 2e7
_MOST_REPEATED_ROWS = 50_000
_OUTCOME_GROUPS = ("observed_data", "posterior_predictive", "prior_predictive")


def dataset(variables: Mapping[str, tuple[Any, Mapping[str, Sequence[Hashable]]]]) -> xr.Dataset:
    """Label arrays of shape (chain, draw, ...), each given with its further coordinates."""
    arrays = {}
    for name, (values, further) in variables.items():
        coordinates = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
        coordinates |= {dimension: np.asarray(labels) for dimension, labels in further.items()}
        arrays[name] = xr.DataArray(xr.Variable(list(coordinates), values), coordinates)
    return xr.Dataset(arrays, attrs={"inference_library": "bayesjoint", "sample_dims": ["chain", "draw"]})


def _by_response(outcomes: xr.Dataset) -> xr.Dataset:
    """Give each response a variable of its own, which is how ArviZ's predictive plots take them."""
    if "response" not in outcomes.dims:
        return outcomes
    ((name, joint),) = outcomes.items()
    labels = outcomes["response"].to_numpy()
    variables = {variable_name(str(name), label): joint.sel(response=label, drop=True) for label in labels}
    return xr.Dataset(variables, attrs=outcomes.attrs)


def _unweighted(specification: Specification, vector: Floats) -> Specification:
    """Give the model with each row repeated as often as its weight says, since ArviZ knows no weights.

    Where there is no such model with the same meaning of the coefficient ``vector``, warn and give it as it is.
    """
    weights = specification.rows.weights
    if (weights == 1).all():
        return specification
    if (weights % 1).any():
        obstacle = "are not whole numbers"
    elif weights.sum() > _MOST_REPEATED_ROWS:
        obstacle = f"add up to over {_MOST_REPEATED_ROWS:,}"
    else:
        rows = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
        repeated = specification.rebuilt(specification.fitted_table().iloc[rows], weights=None)
        expected = (specification.pointwise(vector[None]) / weights)[:, rows]
        same_size = len(repeated.layout) == len(specification.layout)
        if same_size and np.allclose(repeated.pointwise(vector[None]), expected):
            return repeated
        obstacle = "give other terms than repeated rows would"
    warn(
        f"The weights {obstacle}, so ArviZ gets one unit for each row, whatever its weight. Its loo then leaves out"
        " a row's whole weight at once, and a predictive draw has one outcome for each row. Cross-validate with"
        " bayesjoint.compare(), and weight any summary of the draws.",
        DataWarning,
    )
    return specification


def exported(
    fitted: Fitted[Specification],
    log_likelihood: bool | None,
    prior: bool,
    predictive: bool,
    seed: int,
    response: str | None,
    when_read: WhenRead,
) -> xr.DataTree:
    """Give the groups that fits and posteriors alike have."""
    specification = fitted.specification
    check_count("random_seed", seed, 0)
    chains = fitted.complete_draws.chains
    if log_likelihood is not False or prior or predictive or response:
        specification.rows.require_in_memory("an export to ArviZ, unless log_likelihood=False,")
    if isinstance(specification.rows, PartitionedRows):
        return xr.DataTree.from_dict({"posterior": _posterior(specification, chains, fitted.smoothing_draws)})
    if log_likelihood is None and (specification.composite or specification.sampling):
        log_likelihood = False
    if specification.sampling and (log_likelihood or predictive):
        warn(
            "ArviZ's loo and its predictive checks take the rows as independent and equally weighted, so they ignore"
            " the sampling design. bayesjoint.compare() allows for it.",
            DataWarning,
        )
    elif log_likelihood is not False or predictive or (prior and not specification.sampling):
        specification = replace(_unweighted(specification, chains[0, 0]), blocks=specification.blocks)
    if response is not None:
        check_choice("response", response, _response_variables(specification))
    tree = _base_tree(specification, chains, fitted.smoothing_draws)
    if log_likelihood is not False:
        _add_log_likelihood(tree, specification, chains, when_read)
    if predictive:
        _add_predictive(tree, specification, chains, seed)
    if prior:
        from bayesjoint.bayes.graph import pymc_model
        from bayesjoint.bayes.pymc_sampling import sample_prior

        drawn = sample_prior(pymc_model(specification, None), seed)
        tree["prior"] = drawn["prior"].to_dataset()
        tree["prior_predictive"] = _by_response(drawn["prior_predictive"].to_dataset())
    if response is not None:
        _narrow(tree, specification, response, chains, seed)
    return tree


def _posterior(specification: Specification, chains: Floats, smoothing: Floats) -> xr.Dataset:
    draws = chains.reshape(-1, chains.shape[-1])
    found = (variable for block in specification.blocks for variable in block.variables(draws, smoothing))
    return dataset({x.name: (x.values.reshape(*chains.shape[:2], *x.values.shape[1:]), x.coordinates) for x in found})


def _base_tree(specification: Specification, chains: Floats, smoothing: Floats) -> xr.DataTree:
    """Give the groups ``posterior`` and ``observed_data``."""
    observed = specification.observed
    coordinates = {name: np.asarray(labels) for name, labels in observed.coordinates.items()}
    data = xr.Dataset({observed.name: xr.DataArray(observed.values, coordinates, list(coordinates))})
    return xr.DataTree.from_dict(
        {"posterior": _posterior(specification, chains, smoothing), "observed_data": _by_response(data)}
    )


def _add_log_likelihood(tree: xr.DataTree, specification: Specification, chains: Floats, when_read: WhenRead) -> None:
    """Add one joint value for each row and draw. Many are computed only when they are read."""
    observed = specification.observed
    values = LogLikelihoods(specification, chains, when_read)
    unit = dict([next(iter(observed.coordinates.items()))])
    stored = values.at() if np.prod(values.shape) <= _MOST_AT_ONCE else values.lazily()
    tree["log_likelihood"] = dataset({observed.name: (stored, unit)})


def _add_predictive(tree: xr.DataTree, specification: Specification, chains: Floats, seed: int) -> None:
    """Add outcomes simulated under each draw."""
    rng = np.random.default_rng(seed)
    observed = specification.observed
    values = np.empty((*chains.shape[:2], *observed.values.shape), observed.values.dtype)
    for index in np.ndindex(chains.shape[:2]):
        values[index] = specification.draw_outcomes(chains[index], rng)
    tree["posterior_predictive"] = _by_response(dataset({observed.name: (values, observed.coordinates)}))


def _response_variables(specification: Specification) -> dict[str, str]:
    """Give each response's variable in the full export, by the response's own name and by its column's."""
    observed = specification.observed
    if "response" not in observed.coordinates:
        return dict(observed.columns)
    labels = {str(label): str(label) for label in observed.coordinates["response"]} | dict(observed.columns)
    return {name: variable_name(observed.name, label) for name, label in labels.items()}


def _narrow(tree: xr.DataTree, specification: Specification, response: str, chains: Floats, seed: int) -> None:
    """Keep one response alone, under one name, in the units where it is seen, for ArviZ's leave-one-out checks.

    The log-likelihood stays that of the whole unit. Its inverse reweights the posterior to the one without that unit
    (Vehtari, Gelman and Gabry 2017), and the response's own share would leave the unit's other responses in.
    """
    sources = dict.fromkeys(_OUTCOME_GROUPS, _response_variables(specification)[response])
    sources["log_likelihood"] = specification.observed.name
    arrays = {group: tree[group].dataset[source] for group, source in sources.items() if group in tree}
    if isinstance(specification, JointSpecification) and specification.structure.selectors[response]:
        seen = specification.rows.frame[response].notna().to_numpy()
        arrays = {group: array.isel(row=seen) for group, array in arrays.items()}
        if (drawn := arrays.get("posterior_predictive")) is not None:
            arrays["posterior_predictive"] = drawn.copy(data=_draw_where_seen(specification, response, chains, seed))
    for group, array in arrays.items():
        tree[group] = xr.Dataset({variable_name(response): array}, attrs=tree[group].attrs)


def _draw_where_seen(
    specification: JointSpecification, response: str, chains: Floats, seed: int
) -> NDArray[np.int8] | Floats:
    """Draw the response given that it is seen: the rows that were selected are no random sample of all."""
    structure = specification.structure
    frame = specification.rows.frame.dropna(subset=response)
    selectors = structure.selectors[response]
    causes = {parent for name in (response, *selectors) for parent in structure.ancestors(name)}
    known = sorted(causes | set(selectors))
    rng = np.random.default_rng(seed)
    draws = chains.reshape(-1, chains.shape[-1])
    if not specification.equations.binary:
        draw = specification.distributions(frame).by_row(
            response, known, lambda each, _: each.quantile(rng.normal(size=each.margin.predictor.shape))
        )
        found = np.hstack([draw(draws, rows) for rows in row_slices(len(frame), 8 * len(draws))])
        return found.reshape(*chains.shape[:2], -1)
    probability = specification.probabilities(frame).mean(response, {}, known=known)
    values = np.empty((len(draws), len(frame)), np.int8)
    for rows in row_slices(len(frame), len(draws)):
        probabilities = probability(draws, rows)
        values[:, rows] = rng.random(probabilities.shape) < probabilities
    return values.reshape(*chains.shape[:2], -1)
