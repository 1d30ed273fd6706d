"""Turning the contents of a file of format 1 into those of format 2."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.data.columns import has_long_integers, select
from bayesjoint.data.neighbors import Neighbors, read_neighbors
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.models.base import Model
from bayesjoint.models.binary import JointBinary
from bayesjoint.models.catalogue import model_class
from bayesjoint.models.marked import MarkedProcess
from bayesjoint.parameters.blocks import Coefficients, Correlations, ParameterBlock
from bayesjoint.parameters.covariance import Covariance, uncentred
from bayesjoint.parameters.priors import Prior
from bayesjoint.specifications.smoothing import held_smoothing
from bayesjoint.storage.migrations.format_1.formulas import ReleasedFormulas
from bayesjoint.storage.migrations.format_1.terms import released_priors, released_terms

if TYPE_CHECKING:
    from xarray import DataTree

type Contents = dict[str, Any]


def migrated(saved: Contents, tree: "DataTree") -> Contents:
    """Rebuild the model under the released rules, and give what format 2 would have held."""
    estimate = Estimate(**saved["estimate"])
    data, rounded = _as_read(saved["data"])
    saved = saved | {"data": data}
    today, model, faults = _rebuilt(saved, estimate, tree)
    faults += [f"it rounded the long numbers in {name!r}" for name in rounded]
    faults += _missed_borders(model.neighbors)
    if "states" in saved:
        groups = _sampled_priors(model, saved["options"]["smoothing"], estimate, tree)
        faults += _priors_with_origins(today)
    else:
        groups = _fitted_priors(model, saved, estimate)
        faults += _higher_maximum(model, estimate)
    model.outdated = list(dict.fromkeys(faults))
    return saved | {"resolved": model.resolved(), "estimate": estimate, "groups": model.stored_groups(groups)}


def _as_read(data: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Cast long integers as the release did, and name the columns that lost digits by it."""
    data = data.copy(deep=False)
    rounded = []
    for name, values in select(data, data.columns).items():
        if has_long_integers(values) and values.hasnans:
            data[name] = values.to_numpy(float, na_value=np.nan)
            rounded.append(str(name))
        elif has_long_integers(values):
            data[name] = values.to_numpy().astype(np.int64)
    return data, rounded


def _rebuilt(
    saved: Contents, estimate: Estimate, tree: "DataTree"
) -> tuple[Model[Any, Any], Model[Any, Any], list[str]]:
    """Give the model in today's coordinates and in the saved ones, and what its formulas got wrong."""
    kind = model_class(saved["model"], saved["arguments"])
    data = saved["data"]
    arguments = saved["arguments"]
    table = select(data, data.columns)

    def attempt(formulas: ReleasedFormulas) -> tuple[Model[Any, Any], Model[Any, Any], list[str]]:
        today = kind.built_with(data, arguments, formulas, {})
        model = kind.built_with(data, arguments, formulas.resolved(), released_terms(today, saved["bases"]))
        model.groups = list(released_priors(model.groups))
        return today, model, formulas.faults

    first = ReleasedFormulas(table, arguments.get("weights"), {})
    try:
        found = [attempt(first)]
    except InputError:  # One column's knots need not cover another's values.
        if not first.collisions:
            raise
        found = []
    for choice in islice(product(*map(range, first.collisions.values())), 1, None):
        lenders = dict(zip(first.collisions, choice, strict=True))
        with suppress(InputError):
            found.append(attempt(ReleasedFormulas(table, arguments.get("weights"), lenders)))
    if len(found) == 1:
        return found[0]
    coefficients = saved["states"].mean(axis=(0, 1)) if "states" in saved else estimate.coefficients
    return min(found, key=lambda each: _distance(each[1], coefficients, tree))


def _distance(model: Model[Any, Any], coefficients: Any, tree: "DataTree") -> float:
    """Say how far the slopes that a model makes of a vector are from the means of the saved draws."""
    slopes = [group for group in model.groups if isinstance(group, Coefficients) and group.name.endswith("_slopes")]
    variables = (variable for group in slopes for variable in group.variables(coefficients[None], np.empty((1, 0))))
    return float(sum(abs(tree["posterior"][v.name].mean(["chain", "draw"]) - v.values[0]).sum() for v in variables))


def _fitted_priors(model: Model[Any, Any], saved: Contents, estimate: Estimate) -> Sequence[ParameterBlock]:
    if isinstance(model, MarkedProcess):
        return model.fitted_groups(estimate)
    groups = model.stated_groups()
    if isinstance(last := groups[-1], Correlations):
        family, arguments, stated, weights = saved["correlation_prior"]
        groups[-1] = replace(last, prior=Prior(family, arguments, stated), weights=weights)
    return uncentred(groups) if saved["options"].get("method") == "cross_entropy" else groups


def _sampled_priors(
    model: Model[Any, Any], smoothing: Any, guide: Estimate, tree: "DataTree"
) -> Sequence[ParameterBlock]:
    if isinstance(model, MarkedProcess):
        return model.sampled_groups(smoothing)  # Its priors are centred on a fit that was not saved.
    groups = uncentred(model.groups if smoothing is None else held_smoothing(model.groups, guide.smoothing_parameters))
    if (kind := model.arguments.get("correlation_prior")) and isinstance(last := groups[-1], Correlations):
        groups[-1] = _shrunk(last, kind, tree)
    return groups


def _shrunk(group: Correlations, kind: str, tree: "DataTree") -> Correlations:
    """Read the strength that a fit chose off the saved log prior, which is linear in it."""
    fisher = tree["posterior"]["correlation_atanh"].to_numpy().reshape(-1, len(group.labels))
    penalty = -tree["log_prior"]["correlation"].to_numpy().ravel()
    if kind == "ridge":
        return replace(group, prior=Prior("normal", (0.0, float(np.sqrt((fisher**2).sum() / penalty.sum() / 2))), True))
    strengths = np.linalg.lstsq(np.abs(fisher), penalty)[0]
    scale = float(1 / strengths.mean())
    return replace(group, prior=Prior("laplace", (0.0, scale), True), weights=strengths * scale)


def _priors_with_origins(today: Model[Any, Any]) -> Iterator[str]:
    for name, predictor in today.layout.predictors.items():
        interacts = predictor.parametric.residualizing is not None or predictor.prior_basis is not None
        if interacts or predictor.mean_offset:
            yield f"the default priors of equation {name!r} depended on its covariates' origins"
    for group in today.groups:
        if isinstance(group, Covariance) and group.at_mean:
            yield f"the default priors of the slopes by {group.group} depended on their covariates' origins"


def _missed_borders(maps: Mapping[str, Neighbors]) -> Iterator[str]:
    for column, saved in maps.items():
        features = [
            {"id": region, "geometry": {"type": "MultiPolygon", "coordinates": [[ring] for ring in rings]}}
            for region, rings in saved.rings.items()
        ]
        if features:
            today = read_neighbors({"type": "FeatureCollection", "features": features}, column).adjacent
            if any(set(others) - set(saved.adjacent[region]) for region, others in today.items()):
                yield f"the map of {column!r} missed the borders that have no shared corners"


def _higher_maximum(model: Model[Any, Any], estimate: Estimate) -> Iterator[str]:
    """Search the correlations' profiles, as the release did not."""
    if not isinstance(model, JointBinary) or model.arguments["correlation_prior"] or not model.equations.dependence:
        return
    if any([*model.structure.parents.values(), *model.structure.selectors.values()]):
        held = dict(zip(model.layout.penalty_labels(), estimate.smoothing_parameters, strict=True))
        gain = model.fit(held)._estimate.penalized_loglik - estimate.penalized_loglik
        if gain > 0.01:
            yield f"its search stopped at a local maximum, {gain:.2f} below the highest log-likelihood"
