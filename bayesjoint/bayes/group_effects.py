"""The sampler's coordinates for group effects.

A level's effects are b = Uc, with c independent normal innovations whose standard deviations are the diagonal of the
covariance's Cholesky factor, and U the factor's columns divided by those.

A brood with many ticks pins down the sum of its own effect, its location's and the fixed part. If each of those moved
alone, NUTS would crawl along that ridge. So the innovations are non-centred one after another, each given the
coefficients and those before it, and the ridge is gone at every value of the standard deviations.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.estimation.nesting import gather
from bayesjoint.parameters.steps import Step, placed
from bayesjoint.parameters.transforms.base import jacobian_of
from bayesjoint.parameters.transforms.cholesky_factor import CORRELATE
from bayesjoint.parameters.transforms.noncentring import NORMAL_PRIOR, PseudoData, noncentred


def _mode_at(marginal: Laplace, estimate: Estimate) -> Mode:
    if (mode := marginal.mode(estimate.coefficients)) is None:
        raise InputError("the group effects cannot be found at the posterior mode. State tighter priors.")
    return mode


def mode_state(marginal: Laplace, estimate: Estimate) -> Floats:
    """Give the coefficients with the group effects at their conditional mode."""
    effects = marginal.to_effects(estimate.coefficients, _mode_at(marginal, estimate).effects)
    return np.concatenate([estimate.coefficients, effects])


def pseudo_data(marginal: Laplace, estimate: Estimate) -> dict[str, PseudoData]:
    """Give what the data say of each bracket's innovations alone, since no PyMC variable can follow another."""
    mode = _mode_at(marginal, estimate)
    variances = marginal.variances(mode, np.eye(marginal.matrix.shape[1]))
    found = {}
    for c in marginal.covariances:
        at = c.effects - marginal.first_effect
        sds = c.innovation_sds(estimate.coefficients[c.positions])
        found[c.name] = PseudoData.without_prior(mode.effects[at] * sds, variances[at] * sds**2, sds**-2)
    return found


def effect_steps(marginal: Laplace, typical: Floats) -> Iterator[Step]:
    """Make the effects and give their prior, in coordinates that suit some ``typical`` states."""
    covariances = sorted(marginal.covariances, key=lambda c: len(c.levels))
    at = np.concatenate([c.effects.T.ravel() for c in covariances])
    sizes = [len(c.levels) for c in covariances for _ in c.terms]
    sd_at = np.concatenate([c.positions[np.diag(c.places)] for c in covariances]).repeat(sizes)
    units = np.concatenate([np.diag(c.standardization) for c in covariances]).repeat(sizes)
    centre = typical.mean(axis=0)
    for c in covariances:
        factor = c.factor(centre[c.positions, None])[..., 0]
        centre[c.effects] = centre[c.effects] @ np.linalg.inv(factor / c.innovation_sds(centre[c.positions])).T
    sds = units * centre[sd_at]

    information, pulls = _eliminate(_curvature(marginal, typical, at, sds), sds**-2, sizes)
    order = np.r_[np.arange(marginal.first_effect), at]
    target = (information + sds**-2) * centre[at] + pulls @ centre[order]
    precisions = placed(sparse.diags_array(units**-2), sd_at)
    yield noncentred(at, precisions, PseudoData(information, target), placed(pulls, order))
    yield Step(NORMAL_PRIOR, at, matrix=precisions)
    for c in covariances:
        if c.pairs:
            identity = np.eye(len(c.positions))
            rows = np.vstack([*c.factor(identity), c.innovation_sds(identity).T])
            yield Step(CORRELATE, c.effects.ravel(), np.full((1, 1), float(len(c.terms))), placed(rows, c.positions))


def _curvature(marginal: Laplace, states: Floats, at: Integers, sds: Floats) -> sparse.csr_array:
    """Give the likelihood's mean curvature over some states, for the innovations ``at``, as `_eliminate` takes it."""
    first = marginal.first_effect
    columns = marginal.nesting.columns
    shifts = (gather(columns, marginal.matrix, state[first:]) for state in states)
    rows = map(marginal.derivatives, map(marginal.predictors, states), shifts)
    curvatures = -reduce(np.add, (each.partials[1] for each in rows)) / len(states)
    weights = curvatures[list(marginal.loglik.likelihood.entered)].sum(axis=0)
    centre = states.mean(axis=0)
    rank = np.argsort(at)[columns]
    loadings = marginal.matrix @ marginal.factors(centre) / sds[rank]
    predictors = zip(curvatures, marginal.loglik.design.predictors, strict=True)
    with_fixed = reduce(np.add, (marginal.crossed(loadings, *pair) for pair in predictors))[at - first]
    with_fixed = with_fixed @ jacobian_of(marginal.transforms, centre[:first])
    design = sparse.csr_array((loadings.ravel(), (np.indices(rank.shape)[0].ravel(), rank.ravel())))
    return sparse.hstack([sparse.csr_array(with_fixed), design.T @ sparse.diags_array(weights) @ design], "csr")


def _eliminate(curvature: sparse.csr_array, prior: Floats, sizes: Sequence[int]) -> tuple[Floats, sparse.csr_array]:
    """Give each effect's information, and its pulls from what precedes it, with later effects integrated out.

    ``curvature`` has a row for each effect, and columns for the coefficients and then the effects, which come in
    sets of the given ``sizes``. Ties within a set are ignored: they arise only where factors are crossed.
    """
    first = curvature.shape[1] - curvature.shape[0]
    width = curvature.shape[1]
    information = np.empty(len(prior))
    pulls = []
    for start, end in reversed(list(pairwise(np.cumsum([0, *sizes])))):
        own = np.maximum(curvature.diagonal(first)[start:], 0)
        ties = curvature[start:, : first + start]
        shares = ties[:, first:].T @ sparse.diags_array(1 / (own + prior[start:end]))
        curvature = curvature[:start, : first + start] - shares @ ties
        ties.resize(end - start, width)
        information[start:end] = own
        pulls.append(ties)
    return information, sparse.vstack(pulls[::-1], format="csr")
