"""Predictions and simulation of a multilevel model."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import Table, name_rows, require_complete
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.families.base import as_counts
from bayesjoint.numerics.row_functions import Selection
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.multilevel.groups import MultilevelFitted
from bayesjoint.reports.tables import predictions
from bayesjoint.terms.blocks import spread

type Kind = Literal["mean", "link"]
type Groups = Literal["conditional", "averaged", "zero"]
type NewGroups = Literal["error", "averaged"]


def predict(
    fitted: MultilevelFitted,
    data: Table | None = None,
    kind: Kind = "mean",
    *,
    groups: Groups = "conditional",
    new_groups: NewGroups = "error",
    interval: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict each row.

    Parameters
    ----------
    data : DataFrame, optional
        By default the fitted rows. A row that lacks a covariate gets NaN.
    kind : {"mean", "link"}
        The chance of a success or the expected count, or the predictor.
    groups : {"conditional", "averaged", "zero"}
        Use each row's own group effects; average the mean over their distribution, which gives the
        population's value; or set them to zero, which gives a median group's.
    new_groups : {"error", "averaged"}
        What a conditional prediction does with a level that the fit did not see. Its other, known groups
        still count.
    interval : bool
        Add standard errors and intervals. These are of the prediction, and do not include the scatter
        among new groups.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        One column named for the response, or with ``interval`` columns (response, statistic).
    """
    check_choice("kind", kind, get_args(Kind.__value__))
    check_choice("groups", groups, get_args(Groups.__value__))
    check_choice("new_groups", new_groups, get_args(NewGroups.__value__))
    specification = fitted.specification
    names = specification.layout.predictors[specification.response].formula.columns
    for term in specification.terms if groups != "zero" else ():
        names += term.call.columns if groups == "conditional" else term.call.formula.columns
    frame = specification.covariates(data, names)
    known = frame.notna().all(axis=1).to_numpy()
    columns = specification.layout.columns_where_known(specification.response, frame)
    complete = frame[known]
    unknown = []
    columns.offset[~known] = np.nan
    for bracket, (term, covariance) in enumerate(zip(specification.terms, specification.covariances, strict=True)):
        if groups == "zero" or not known.any():
            break
        matrix = term.matrix(complete)
        new = np.ones(len(complete), dtype=bool)
        if groups == "conditional":
            codes = term.codes(complete)
            new = codes < 0
            if new.any() and new_groups == "error":
                _refuse_new_levels(complete[list(term.call.factor)], new)
            columns += specification.effect_columns(bracket, np.maximum(codes, 0), matrix * ~new[:, None]).spread(known)
        if new.any():
            unknown.append((covariance, spread(matrix * new[:, None], known)))

    def function(coefficients: Floats, rows: Selection) -> Floats:
        predictor = columns.take(rows)(coefficients)
        if kind == "link":
            return predictor[..., None]
        variance = np.zeros_like(predictor)
        for covariance, matrix in unknown:
            factor = covariance.factor(coefficients[:, covariance.positions].T)
            variance += (np.tensordot(matrix[rows], factor, 1) ** 2).sum(axis=1).T
        return specification.family.mean(predictor, variance)[..., None]

    source = fitted.complete_draws if groups == "conditional" else fitted.draws
    statistics = source.by_row(function, len(frame), level if interval else None)
    return predictions(statistics, [specification.response], frame, data)


def simulate(fitted: MultilevelFitted, data: Table | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
    """Draw new responses, with new effects for every group.

    A fit uses its estimates, and a posterior one of its draws.

    Parameters
    ----------
    data : DataFrame, optional
        The covariates, groups and any numbers of trials. By default those of the fitted rows.
    random_seed : int, optional
        The same seed gives the same responses.

    Returns
    -------
    DataFrame
        One column named for the response.
    """
    specification = fitted.specification
    rng = generator(random_seed)
    trials = specification.source.arguments["trials"]
    names = [name for term in specification.terms for name in term.call.columns] + ([trials] if trials else [])
    fixed = specification.layout.predictors[specification.response].formula.columns
    frame = specification.covariates(data, fixed + names)
    require_complete(frame)
    vector = fitted.draws.one_vector(rng)
    predictor = specification.layout.columns(specification.response, frame)(vector)
    for term, covariance in zip(specification.terms, specification.covariances, strict=True):
        codes = term.own_codes(frame)
        factor = covariance.factor(vector[covariance.positions, None])[..., 0]
        effects = rng.normal(size=(codes.max() + 1, factor.shape[1])) @ factor.T
        predictor = predictor + (term.matrix(frame) * effects[codes]).sum(axis=1)
    sizes = as_counts(frame[trials]) if trials else np.ones(len(frame))
    drawn = specification.family.draw(specification.family.mean(predictor), sizes, rng)
    return pd.DataFrame({specification.response: drawn}, frame.index)


def _refuse_new_levels(factor: pd.DataFrame, new: Mask) -> None:
    levels = listing(":".join(map(str, row)) for row in factor[new].drop_duplicates().itertuples(index=False))
    raise InputError(
        f"{':'.join(factor)!r} has levels that the fit did not see: {levels} in {name_rows(factor, new)}."
        " Pass new_groups='averaged' to average over their effects."
    )
