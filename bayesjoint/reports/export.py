"""Draws as the labelled groups that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesjoint.arrays import Floats
from bayesjoint.errors import DataWarning, warn
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.parameters.blocks import ParameterBlock, variable_name
from bayesjoint.reports.draws import row_slices
from bayesjoint.reports.fitted import Reported

_MOST_BYTES = 2e9
_MOST_REPEATED_ROWS = 50_000


def dataset(variables: Mapping[str, tuple[Floats, Mapping[str, Sequence[Any]]]]) -> xr.Dataset:
    """Label arrays of shape (chain, draw, ...), each given with its further coordinates."""
    arrays = {}
    for name, (values, further) in variables.items():
        coordinates = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
        coordinates |= {dimension: np.asarray(labels) for dimension, labels in further.items()}
        arrays[name] = xr.DataArray(values, coordinates, list(coordinates))
    return xr.Dataset(arrays, attrs={"inference_library": "bayesjoint", "sample_dims": ["chain", "draw"]})


def _by_response(outcomes: xr.Dataset) -> xr.Dataset:
    """Give each response a variable of its own, which is how ArviZ's predictive plots take them."""
    if "response" not in outcomes.dims:
        return outcomes
    (name, joint), labels = *outcomes.items(), outcomes["response"].to_numpy()
    variables = {variable_name(str(name), label): joint.sel(response=label, drop=True) for label in labels}
    return xr.Dataset(variables, attrs=outcomes.attrs)


def unweighted(model: Reported, vector: Floats) -> Reported:
    """Give the model with each row repeated as often as its weight says, since ArviZ knows no weights.

    Where there is no such model with the same meaning of the coefficient ``vector``, warn and give it as it is.
    """
    weights = model.rows.weights
    if (weights == 1).all():
        return model
    if (weights % 1).any():
        obstacle = "are not whole numbers"
    elif weights.sum() > _MOST_REPEATED_ROWS:
        obstacle = f"add up to over {_MOST_REPEATED_ROWS:,}"
    else:
        rows = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
        repeated = model.rebuilt(model.fitted_table().iloc[rows], weights=None)
        expected = (model.pointwise(vector[None]) / weights)[:, rows]
        if len(repeated.layout) == len(model.layout) and np.allclose(repeated.pointwise(vector[None]), expected):
            return repeated
        obstacle = "give other terms than repeated rows would"
    warn(
        f"The weights {obstacle}, so ArviZ gets one unit for each row, whatever its weight. Its loo then leaves out"
        " a row's whole weight at once, and a predictive draw has one outcome for each row. Cross-validate with"
        " bayesjoint.compare(), and weight any summary of the draws.",
        DataWarning,
    )
    return model


def base_tree(model: Reported, groups: Sequence[ParameterBlock], chains: Floats, smoothing: Floats) -> xr.DataTree:
    """Give the groups ``posterior`` and ``observed_data``."""
    draws, observed = chains.reshape(-1, chains.shape[-1]), model.observed
    variables = {
        variable.name: (
            variable.values.reshape(*chains.shape[:2], *variable.values.shape[1:]),
            variable.coordinates,
        )
        for group in groups
        for variable in group.variables(draws, smoothing)
    }
    coordinates = {name: np.asarray(labels) for name, labels in observed.coordinates.items()}
    data = xr.Dataset({observed.name: xr.DataArray(observed.values, coordinates, list(coordinates))})
    return xr.DataTree.from_dict({"posterior": dataset(variables), "observed_data": _by_response(data)})


def add_log_likelihood(tree: xr.DataTree, model: Reported, chains: Floats, wanted: bool | None) -> None:
    """Add one joint value for each row and draw."""
    draws, observed = chains.reshape(-1, chains.shape[-1]), model.observed
    size = 8 * len(draws) * len(observed.values)
    if wanted is None and size > _MOST_BYTES:
        warn(
            f"Left out the {size / 1e9:.1f} GB log_likelihood group. Use to_idata(log_likelihood=True).",
            DataWarning,
        )
    elif wanted is not False:
        values = np.empty((len(draws), len(observed.values)))
        parts = row_slices(len(draws), len(observed.values))
        for part, found in zip(parts, parallel_map(lambda part: model.pointwise(draws[part]), parts), strict=True):
            values[part] = found
        unit = dict([next(iter(observed.coordinates.items()))])
        tree["log_likelihood"] = dataset({observed.name: (values.reshape(*chains.shape[:2], -1), unit)})


def add_predictive(tree: xr.DataTree, model: Reported, chains: Floats, seed: int) -> None:
    """Add outcomes simulated under each draw."""
    rng, observed = np.random.default_rng(seed), model.observed
    values = np.empty((*chains.shape[:2], *observed.values.shape), observed.values.dtype)
    for index in np.ndindex(chains.shape[:2]):
        values[index] = model.draw_outcomes(chains[index], rng)
    tree["posterior_predictive"] = _by_response(dataset({observed.name: (values, observed.coordinates)}))


def add_prior(tree: xr.DataTree, model: Reported, groups: Sequence[ParameterBlock], seed: int) -> None:
    """Add draws from the prior, and outcomes simulated under them."""
    from bayesjoint.bayes.pymc_sampling import sample_prior

    drawn = sample_prior(model.pymc_model(groups, None), seed)
    tree["prior"] = drawn["prior"].to_dataset()
    tree["prior_predictive"] = _by_response(drawn["prior_predictive"].to_dataset())
