"""Our priors and outcomes as PyMC distributions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayesjoint.arrays import Floats
from bayesjoint.bayes.ops import Tensor, call_python
from bayesjoint.bayes.transforms import PartialCorrelations
from bayesjoint.errors import InputError
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.priors import Prior


def custom(name: str, *parameters: Tensor, **options: Any) -> Tensor:
    """Add a `pm.CustomDist` whose random draws are written in NumPy."""
    variable = pm.CustomDist(name, *parameters, **options)
    register_funcify_and_cache_key(type(variable.owner.op))(call_python)
    return variable


def independent(name: str, priors: Sequence[Prior], scalar: bool, **options: Any) -> Tensor:
    """Add coefficients with independent priors, as one of PyMC's own distributions where one fits all."""
    flat = np.array([prior.family == "flat" for prior in priors])
    if flat.all():
        return pm.Flat(name, **options)
    forms = np.array([(1.0, 0.0, 1.0) if prior.family == "flat" else prior.student_form() for prior in priors])
    df, mean, scale = forms[0] if scalar else forms.T
    normal = np.isinf(df)
    if not flat.any() and normal.all():
        return pm.Normal(name, mean, scale, **options)
    if not flat.any() and not normal.any():
        return pm.StudentT(name, nu=df, mu=mean, sigma=scale, **options)
    df = np.where(normal, 1.0, df)

    def logp(value: Tensor, mean: Tensor) -> Tensor:
        student = pm.logp(pm.StudentT.dist(nu=df, mu=mean, sigma=scale), value)
        return pt.switch(flat, 0.0, pt.switch(normal, pm.logp(pm.Normal.dist(mean, scale), value), student))

    def random(mean: Floats, rng: np.random.Generator, size: Any) -> Floats:
        if flat.any():
            raise NotImplementedError(f"Cannot draw from the flat priors of {name}.")
        size = mean.shape if size is None else size
        return np.asarray(mean + scale * np.where(normal, rng.normal(size=size), rng.standard_t(df, size)))

    return custom(
        name, mean, logp=logp, random=random, support_point=lambda rv, size, mean: mean + 0 * scale, **options
    )


def _positive(prior: Prior) -> tuple[Any, tuple[float, ...]]:
    """Give the PyMC class of a standard deviation's prior, and its arguments."""
    if prior.family in ("exponential", "lognormal"):
        return (pm.Exponential if prior.family == "exponential" else pm.LogNormal), prior.arguments
    df, _, scale = prior.student_form()
    return (pm.HalfNormal, (scale,)) if df == math.inf else (pm.HalfStudentT, (df, scale))


def standard_deviations(name: str, priors: Sequence[Prior], dims: tuple[str, ...] | None) -> Tensor:
    """Add standard deviations with independent priors: a vector, or without ``dims`` one scalar."""
    families, arguments = zip(*map(_positive, priors), strict=True)
    if len(set(families)) == 1:
        return families[0](name, *(np.transpose(arguments) if dims else arguments[0]), dims=dims)

    def stacked(size: Any) -> Tensor:
        return pt.stack([family.dist(*values) for family, values in zip(families, arguments, strict=True)])

    return pm.CustomDist(
        name, dist=stacked, signature="->(k)", dims=dims, default_transform=pm.distributions.transforms.log
    )


def correlations(name: str, prior: Prior, weights: Floats, dimension: str) -> Tensor:
    """Add the correlations of two or three variables. Densities are up to a constant."""
    pairs = len(weights)
    atanh = prior.family in ("normal", "laplace")

    def logp(value: Tensor, anchor: Tensor) -> Tensor:
        r = pt.tanh(value) if atanh else value
        determinant = 1 - (r**2).sum(axis=-1) + (2 * r[..., 0] * r[..., 1] * r[..., 2] if pairs == 3 else 0)
        if atanh:
            family = pm.Normal if prior.family == "normal" else pm.Laplace
            density = pm.logp(family.dist(prior.arguments[0], prior.arguments[1] / weights), value).sum(axis=-1)
        else:
            density = (prior.arguments[0] - 1) * pt.log(determinant) if prior.family == "lkj" else 0.0
        return pt.switch((determinant > 0) & (abs(r[..., 0]) <= 1), density, -np.inf)

    def random(anchor: Floats, rng: np.random.Generator, size: Any) -> Floats:
        shape = anchor.shape[:-1] if size is None else tuple(size)
        return np.reshape([draw_correlations(prior, weights, rng) for _ in range(math.prod(shape))], (*shape, pairs))

    variable = custom(
        f"{name}_atanh" if atanh else name,
        np.zeros(pairs),
        logp=logp,
        random=random,
        support_point=lambda rv, size, anchor: anchor,
        signature="(p)->(p)",
        dims=dimension,
        default_transform=PartialCorrelations(pairs, atanh),
    )
    return pm.Deterministic(name, pt.tanh(variable), dims=dimension) if atanh else variable


def draw_correlations(prior: Prior, weights: Floats, rng: np.random.Generator) -> Floats:
    """Draw once from a prior of correlations, on the scale of its variable."""
    pairs = len(weights)
    if prior.family == "flat":
        prior = Prior("lkj", (1.0,))
    if prior.family == "lkj":  # Bartlett's decomposition of a Wishart matrix.
        degrees = 2 * prior.arguments[0] + np.array([0.0] if pairs == 1 else [1.0, 0.0])
        return cholesky.correlations(rng.normal(size=pairs) / np.sqrt(rng.chisquare(degrees))[[0, 1, 1][:pairs]])
    draw = rng.normal if prior.family == "normal" else rng.laplace
    for _ in range(100_000):
        values = draw(prior.arguments[0], prior.arguments[1] / weights)
        if np.isfinite(cholesky.entries(np.tanh(values))).all():
            return values
    raise InputError(f"the correlation prior {prior} has almost no mass on valid correlation matrices.")
