"""Predictions and simulation of a multilevel model."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import Table, name_rows, require_complete
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.likelihoods.counts import mean_of
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.tables import predictions
from bayesjoint.specifications.multilevel.responses import whole_numbers
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.terms.blocks import spread


def predict(
    fitted: Fitted[MultilevelSpecification],
    data: Table | None = None,
    kind: Literal["mean", "link"] = "mean",
    *,
    groups: Literal["conditional", "averaged", "zero"] = "conditional",
    new_groups: Literal["error", "averaged"] = "error",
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
    check_choice("kind", kind, ("mean", "link"))
    check_choice("groups", groups, ("conditional", "averaged", "zero"))
    check_choice("new_groups", new_groups, ("error", "averaged"))
    specification = fitted.specification
    names = fitted.specification.layout.predictors[fitted.specification.response].formula.columns
    for term in specification.terms if groups != "zero" else ():
        names += term.call.columns if groups == "conditional" else term.call.formula.columns
    frame = specification.covariates(data, names)
    known = frame.notna().all(axis=1).to_numpy()
    columns = specification.layout.columns_where_known(specification.response, frame)
    complete = frame[known]
    unknown = []
    columns.offset[~known] = np.nan
    for bracket, (term, covariance) in enumerate(
        zip(specification.terms, fitted.specification.covariances, strict=True)
    ):
        if groups == "zero" or not known.any():
            break
        matrix = term.matrix(complete)
        new = np.ones(len(complete), dtype=bool)
        if groups == "conditional":
            codes = term.codes(complete)
            new = _check_new(codes < 0, complete[list(term.call.factor)], new_groups)
            columns += specification.effect_columns(bracket, np.maximum(codes, 0), matrix * ~new[:, None]).spread(known)
        unknown += [(covariance, spread(matrix * new[:, None], known))] if new.any() else []

    def function(coefficients: Floats, rows: slice) -> Floats:
        predictor = columns.take(rows)(coefficients)
        if kind == "link":
            return predictor[..., None]
        variance = np.zeros_like(predictor)
        for covariance, matrix in unknown:
            factor = covariance.factor(coefficients[:, covariance.positions].T)
            variance += (np.tensordot(matrix[rows], factor, 1) ** 2).sum(axis=1).T
        return _averaged_mean(specification.link, predictor, variance)[..., None]

    source = fitted.complete_draws if groups == "conditional" else fitted.draws
    return predictions(
        source.by_row(function, len(frame), level if interval else None), [specification.response], frame, data
    )


def simulate(
    fitted: Fitted[MultilevelSpecification], data: Table | None = None, *, random_seed: int | None = None
) -> pd.DataFrame:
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
    trials = fitted.specification.source.arguments["trials"]
    names = [name for term in specification.terms for name in term.call.columns] + ([trials] if trials else [])
    frame = specification.covariates(
        data, specification.layout.predictors[specification.response].formula.columns + names
    )
    require_complete(frame)
    vector = fitted.draws.one_vector(rng)
    predictor = specification.layout.columns(specification.response, frame)(vector)
    for term, covariance in zip(specification.terms, fitted.specification.covariances, strict=True):
        codes = term.own_codes(frame)
        factor = covariance.factor(vector[covariance.positions, None])[..., 0]
        effects = rng.normal(size=(codes.max() + 1, factor.shape[1])) @ factor.T
        predictor = predictor + (term.matrix(frame) * effects[codes]).sum(axis=1)
    mean = mean_of(specification.link, predictor)
    sizes = whole_numbers(frame[trials]).astype(np.int64) if trials else 1
    drawn = rng.poisson(mean) if specification.trials is None else rng.binomial(sizes, mean)
    return pd.DataFrame({specification.response: drawn}, frame.index)


def _check_new(new: Mask, factor: pd.DataFrame, rule: str) -> Mask:
    if new.any() and rule == "error":
        levels = listing(":".join(map(str, row)) for row in factor[new].drop_duplicates().itertuples(index=False))
        raise InputError(
            f"{':'.join(factor)!r} has levels that the fit did not see: {levels} in {name_rows(factor, new)}."
            " Pass new_groups='averaged' to average over their effects."
        )
    return new


def _averaged_mean(link: str, predictor: Floats, variance: Floats) -> Floats:
    """Give the mean response when normal noise of this variance is added to the predictor."""
    if link == "log" or not variance.any():
        return mean_of(link, predictor + variance / 2)
    if link == "probit":
        return np.asarray(ndtr(predictor / np.sqrt(1 + variance)))
    sd = np.sqrt(variance)
    # The trapezoid rule is good to 1e-8 once its step is half of both the noise's scale and the link's.
    nodes = np.linspace(-7, 7, 1 + int(28 * np.clip(np.nan_to_num(sd).max(), 1, 30)))
    weights = np.exp(-(nodes**2) / 2)
    return np.asarray(
        sum(w * mean_of(link, predictor + sd * x) for x, w in zip(nodes, weights / weights.sum(), strict=True))
    )
