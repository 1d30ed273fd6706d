"""Turning the contents of a file of format 1 into those of format 2."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import has_long_integers, select
from bayesjoint.data.neighbors import Neighbors, read_neighbors
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.parameters.blocks import Coefficients, Correlations, ParameterBlock
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance, uncentred
from bayesjoint.parameters.priors import Prior
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.smoothing import SmoothingOption, held_smoothing
from bayesjoint.specifications.source import Source
from bayesjoint.storage.migrations.format_1.formulas import ReleasedFormulas
from bayesjoint.storage.migrations.format_1.terms import released_priors, released_terms
from bayesjoint.storage.schema import Contents

if TYPE_CHECKING:
    from xarray import DataTree

#: The contents of a file of format 1.
type Saved = dict[str, Any]


def migrated(saved: Saved, kind: type[Specification], tree: "DataTree") -> Contents:
    """Rebuild the model under the released rules, and give what format 2 would have held."""
    how = {name: saved[name] for name in ("method", "nodes", "trace") if name in saved}
    estimate = Estimate(**saved["estimate"], **how)
    data, rounded = _as_read(saved["data"])
    today, released, faults = _rebuilt(kind, saved | {"data": data}, estimate, tree)
    faults += [f"it rounded the long numbers in {name!r}" for name in rounded]
    faults += _missed_borders(released.source.neighbors)
    if "states" in saved:
        blocks = _sampled_priors(released, saved["options"]["smoothing"], estimate, tree)
        faults += _priors_with_origins(today)
    else:
        blocks = _fitted_priors(released, saved, estimate)
        faults += _higher_maximum(released, estimate)
        if isinstance(released, MarkedSpecification) and released.source.arguments["priors"]:
            faults.append("its fit ignored the stated priors")
    return Contents(
        model=saved["model"],
        source=replace(released.source, outdated=list(dict.fromkeys(faults))),
        stated_blocks=released.blocks,
        blocks=blocks,
        options=saved["options"],
        estimate=estimate,
        fingerprint=saved["witness"],
        states=saved.get("states"),
        refits=saved.get("bootstrap"),
    )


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
    kind: type[Specification], saved: Saved, estimate: Estimate, tree: "DataTree"
) -> tuple[Specification, Specification, list[str]]:
    """Give the model in today's coordinates and in the saved ones, and what its formulas got wrong."""
    arguments = saved["arguments"]
    source = Source.of(saved["data"], arguments)
    table = select(source.table, source.table.columns)

    def attempt(formulas: ReleasedFormulas) -> tuple[Specification, Specification, list[str]]:
        today = kind.of(replace(source, formulas=formulas, learned={}))
        released = kind.noting(
            replace(source, formulas=formulas.resolved(), learned=released_terms(today, saved["bases"]))
        )
        return today, replace(released, blocks=list(released_priors(released.blocks))), formulas.faults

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


def _distance(model: Specification, coefficients: Floats, tree: "DataTree") -> float:
    """Say how far the slopes that a model makes of a vector are from the means of the saved draws."""
    slopes = [block for block in model.blocks if isinstance(block, Coefficients) and block.name.endswith("_slopes")]
    variables = (variable for block in slopes for variable in block.variables(coefficients[None], np.empty((1, 0))))
    return float(sum(abs(tree["posterior"][v.name].mean(["chain", "draw"]) - v.values[0]).sum() for v in variables))


def _fitted_priors(model: Specification, saved: Saved, estimate: Estimate) -> Sequence[ParameterBlock]:
    if isinstance(model, MarkedSpecification):
        model = model.around(estimate, Choices(None))
    if isinstance(model, MultilevelSpecification):
        model = model.holding_covariances(estimate)
    blocks = list(model.as_fitted(estimate.smoothing_parameters).blocks)
    if isinstance(last := blocks[-1], Correlations):
        family, arguments, stated, weights = saved["correlation_prior"]
        blocks[-1] = replace(last, prior=Prior(family, arguments, stated), weights=weights)
    return uncentred(blocks) if saved["options"].get("method") == "cross_entropy" else blocks


def _sampled_priors(
    model: Specification, smoothing: SmoothingOption, estimate: Estimate, tree: "DataTree"
) -> Sequence[ParameterBlock]:
    if isinstance(model, MarkedSpecification):
        # Its priors are centred on a fit that was not saved, and that ignored the stated ones.
        return model.sampled_around(model.fit_without_priors(smoothing), hold_smoothing=smoothing is not None).blocks
    blocks = uncentred(
        model.blocks if smoothing is None else held_smoothing(model.blocks, estimate.smoothing_parameters)
    )
    if (kind := model.source.arguments.get("correlation_prior")) and isinstance(last := blocks[-1], Correlations):
        blocks[-1] = _shrunk(last, kind, tree)
    return blocks


def _shrunk(block: Correlations, kind: str, tree: "DataTree") -> Correlations:
    """Read the strength that a fit chose off the saved log prior, which is linear in it."""
    fisher = tree["posterior"]["correlation_atanh"].to_numpy().reshape(-1, len(block.labels))
    penalty = -tree["log_prior"]["correlation"].to_numpy().ravel()
    if kind == "ridge":
        return replace(block, prior=Prior("normal", (0.0, float(np.sqrt((fisher**2).sum() / penalty.sum() / 2))), True))
    strengths = np.linalg.lstsq(np.abs(fisher), penalty)[0]
    scale = float(1 / strengths.mean())
    return replace(block, prior=Prior("laplace", (0.0, scale), True), weights=strengths * scale)


def _priors_with_origins(today: Specification) -> Iterator[str]:
    for name, predictor in today.layout.predictors.items():
        interacts = predictor.parametric.residualizing is not None or predictor.prior_basis is not None
        if interacts or predictor.mean_offset:
            yield f"the default priors of equation {name!r} depended on its covariates' origins"
    for block in today.blocks:
        if isinstance(block, Covariance) and block.at_mean:
            yield f"the default priors of the slopes by {block.group} depended on their covariates' origins"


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


def _higher_maximum(model: Specification, estimate: Estimate) -> Iterator[str]:
    """Search the correlations' profiles, as the release did not."""
    if (
        not isinstance(model, JointSpecification)
        or model.source.arguments["correlation_prior"]
        or not model.equations.dependence
    ):
        return
    if any([*model.structure.parents.values(), *model.structure.selectors.values()]):
        held = dict(zip(model.layout.penalty_labels(), estimate.smoothing_parameters, strict=True))
        gain = model.fit(held)[1].penalized_loglik - estimate.penalized_loglik
        if gain > 0.01:
            yield f"its search stopped at a local maximum, {gain:.2f} below the highest log-likelihood"
