"""Our priors as PyMC distributions, and our changes of coordinates as their transforms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Transform
from pytensor.compile import optdb
from pytensor.graph import Apply
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.ops import NumbaOp, by_entry, call_python
from bayesjoint.errors import InputError
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.parameters.priors import FAMILIES, Prior
from bayesjoint.parameters.transforms.noncentring import PseudoData, moments
from bayesjoint.parameters.transforms.partial_correlations import beta_shapes, log_jacobians

#: The number of draws that PyMC asks for.
type Size = tuple[int, ...] | None

#: The root of any number of uncorrelated values.
_UNIT = np.eye(1)


def custom(name: str, label: str, *parameters: TensorVariable, **options: object) -> TensorVariable:
    """Add a `pm.CustomDist` whose random draws are written in NumPy. ``label`` names the distribution in print."""
    variable = pm.CustomDist(name, *parameters, class_name=label, **options)
    type(variable.owner.op).drawn_in_python = True
    return variable


class _Draw(NumbaOp):
    """A random variable as a plain Op. PyTensor warns of each random variable for which it has no numba code."""

    def __init__(self, distribution: CustomDistRV) -> None:
        self.distribution = distribution

    def perform(self, node: Apply, inputs: Sequence[object], outputs: Sequence[list[object]]) -> None:
        self.distribution.perform(node, inputs, outputs)


def _as_plain_op(graph: object, node: Apply) -> list[TensorVariable] | None:
    if not hasattr(node.op, "drawn_in_python"):
        return None
    return list(Apply(_Draw(node.op), node.inputs, [output.type() for output in node.outputs]).outputs)


register_funcify_and_cache_key(_Draw)(call_python)
# Before position 50, where PyTensor starts to let random variables overwrite their generators.
optdb.register("bayesjoint_draws", dfs_rewriter(node_rewriter([CustomDistRV])(_as_plain_op)), "numba", position=49)


def _distribution(family: str, *form: ArrayLike) -> tuple[type[pm.Distribution], dict[str, ArrayLike]]:
    """Give a family's PyMC class, and its arguments."""
    shape, mean, scale = form
    name, *keywords = FAMILIES[family].distribution
    return getattr(pm, name), {keyword: {"nu": shape, "mu": mean}.get(keyword, scale) for keyword in keywords}


def _unnamed(family: str, *form: ArrayLike, size: Size = None) -> TensorVariable:
    kind, arguments = _distribution(family, *form)
    return kind.dist(**arguments, size=size)


def independent(
    name: str, priors: Sequence[Prior], dims: tuple[str, ...] | None, transform: Transform, start: Floats | None = None
) -> TensorVariable:
    """Add a vector with independent priors, or without ``dims`` a scalar: PyMC's own distribution if one fits.

    A ``start`` becomes the support point, since `pm.do` and the like refuse a model that has initial values.
    """
    forms = np.transpose([prior.form for prior in priors])
    if start is None and len({FAMILIES[prior.family].distribution for prior in priors}) == 1:
        kind, arguments = _distribution(priors[0].family, *(forms if dims else forms[:, 0]))
        return kind(name, **arguments, dims=dims, default_transform=transform)
    families = np.array([prior.family for prior in priors])
    parts = {family: np.flatnonzero(families == family) for family in dict.fromkeys(families)}
    order = np.argsort(np.concatenate(list(parts.values())))

    def joined(function: Callable[[TensorVariable, Integers], TensorVariable]) -> TensorVariable:
        pieces = [function(_unnamed(family, *forms[:, at], size=at.shape), at) for family, at in parts.items()]
        return pt.concatenate(pieces, axis=-1)[..., order]

    return pm.CustomDist(
        name,
        class_name="Independent",
        dist=lambda size: joined(lambda part, at: part),
        logp=lambda value: joined(lambda part, at: pm.logp(part, value[..., at])),
        support_point=lambda rv, size: (
            joined(lambda part, at: support_point(part)) if start is None else pt.as_tensor(start)
        ),
        dims=dims,
        default_transform=transform,
    )


def correlations(name: str, block: Correlations, dimension: str) -> TensorVariable:
    """Add the correlations of some variables. Densities are up to a constant."""
    prior = block.prior
    pairs = len(block.weights)
    atanh = block.on_fisher_scale

    def logp(value: TensorVariable, anchor: TensorVariable) -> TensorVariable:
        entries = by_entry(cholesky.entries, pt.tanh(value) if atanh else value, pairs)
        log_determinant = by_entry(lambda each: [cholesky.log_determinant(each)], entries, pairs)[..., 0]
        if atanh:
            shape, mean, scale = prior.form
            density = pm.logp(_unnamed(prior.family, shape, mean, scale / block.weights), value).sum(axis=-1)
        else:
            density = prior.log_kernel(log_determinant)
        return pt.switch(log_determinant > -np.inf, density, -np.inf)

    def random(anchor: Floats, rng: np.random.Generator, size: Size) -> Floats:
        shape = anchor.shape[:-1] if size is None else tuple(size)
        draws = [draw_correlations(prior, block.weights, rng) for _ in range(math.prod(shape))]
        return np.reshape(draws, (*shape, pairs))

    variable = custom(
        f"{name}_atanh" if atanh else name,
        f"Truncated{prior.family.title()}" if atanh else "LKJCorr",
        np.zeros(pairs),
        logp=logp,
        random=random,
        support_point=lambda rv, size, anchor: anchor,
        signature="(p)->(p)",
        dims=dimension,
        default_transform=Partial(pairs, atanh),
    )
    return pm.Deterministic(name, pt.tanh(variable), dims=dimension) if atanh else variable


def draw_correlations(prior: Prior, weights: Floats, rng: np.random.Generator) -> Floats:
    """Draw once from a prior of correlations, on the scale of its variable."""
    eta, mean, scale = prior.form
    if prior.family in ("lkj", "flat"):
        shapes = beta_shapes(eta, len(weights))
        # Half the logit of a beta variable, which gamma draws keep finite.
        partial = np.log(rng.gamma(shapes) / rng.gamma(shapes)) / 2
        return cholesky.correlations(cholesky.from_partial(partial))
    draw = rng.normal if prior.family == "normal" else rng.laplace
    for _ in range(100_000):
        values = draw(mean, scale / weights)
        if np.isfinite(cholesky.entries(np.tanh(values))).all():
            return values
    raise InputError(f"the correlation prior {prior} has almost no mass on valid correlation matrices.")


@dataclass(eq=False)
class Affine(Transform):  # type: ignore[misc]
    """Move in z, where the value is centre + spread · (root z).

    ``moments`` gives the centre and the spread from the distribution's last parameter. ``root`` is lower triangular.
    """

    name: str
    moments: Callable[[TensorVariable], tuple[Floats | float, Floats]]
    root: Floats
    ndim_supp = 0

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        centre, spread = self.moments(inputs[-1])
        return _times(np.linalg.inv(self.root), (value - centre) / spread)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        centre, spread = self.moments(inputs[-1])
        return centre + spread * _times(self.root, value)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.zeros_like(value) + pt.log(self.moments(inputs[-1])[1] * np.diag(self.root).squeeze())


def _times(matrix: Floats, vectors: TensorVariable) -> TensorVariable:
    return vectors if len(matrix) == 1 else vectors @ matrix.T


def standardized(scale: Floats, root: Floats) -> Affine:
    """Move in uncorrelated coefficients of standardized columns, whatever the covariates' units."""
    return Affine("standardized", lambda _: (0.0, 1 / scale), root)


def noncentred(data: PseudoData, root: Floats = _UNIT) -> Affine:
    """Standardize N(0, sd²) effects by their approximate posterior given ``sd``."""
    return Affine("recentred", lambda sd: moments(data, sd**-2), root)


@dataclass(eq=False)
class Partial(Transform):  # type: ignore[misc]
    """Move in the coordinates of `PartialCorrelations`. With ``atanh`` the variable is that of the correlations."""

    pairs: int
    atanh: bool
    name = "partial"
    ndim_supp = 1

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        correlations = pt.tanh(value) if self.atanh else value
        return by_entry(lambda each: cholesky.to_partial(cholesky.entries(each)), correlations, self.pairs)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        correlations = by_entry(lambda each: cholesky.correlations(cholesky.from_partial(each)), value, self.pairs)
        return pt.arctanh(correlations) if self.atanh else correlations

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        terms = log_jacobians(value, beta_shapes(1.0, self.pairs))
        return (terms + 2 * pt.log(pt.cosh(self.backward(value))) if self.atanh else terms).sum(axis=-1)
