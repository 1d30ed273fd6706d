"""The joint binary likelihood as a distribution for users' own PyMC models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor import TensorVariable
from scipy.special import ndtr

from bayesjoint.arrays import Floats
from bayesjoint.bayes.distributions import Size, custom
from bayesjoint.bayes.ops import by_entry, row_log_likelihood
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.errors import InputError, check_choice
from bayesjoint.families.binomial import Bernoulli
from bayesjoint.families.links import BINARY_LINKS
from bayesjoint.likelihoods.binary import binary_likelihood
from bayesjoint.numerics import cholesky


def MultivariateBinary(
    name: str,
    predictors: Sequence[TensorVariable],
    correlation: TensorVariable,
    *,
    links: str | Sequence[str] = "probit",
    **options: object,
) -> TensorVariable:
    """Add two or three binary responses under a Gaussian copula to the current PyMC model.

    The log-probability is exact, so NUTS needs no latent variables.

    Parameters
    ----------
    name : str
        The variable's name.
    predictors : sequence of tensors
        Each response's predictor, with an entry for each row.
    correlation : tensor
        The correlation matrix, or a stack of them with one for each row.
    links : {"probit", "logit", "cloglog"} or sequence of them
        One for all responses, or one for each.
    **options
        Passed to PyMC, such as ``dims`` and ``observed``: 0/1 values of shape (rows, responses), with -1 for a
        response that is not seen.

    Returns
    -------
    TensorVariable

    Notes
    -----
    With an inverse link F, and Φ the normal distribution function under the ``correlation`` matrix R::

        P(Y1 = 1, Y2 = 1, ...) = Φ(Φ⁻¹(F(η1)), Φ⁻¹(F(η2)), ...; R)

    References
    ----------
    Filippou, Marra and Radice (2017); Genz (2004) for the probabilities.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> import pymc as pm
    >>> births = bj.datasets.load("births")[["low_weight", "preterm"]]
    >>> with pm.Model() as model:
    ...     level = pm.Normal("level", shape=2)
    ...     y = bj.MultivariateBinary("y", [level[0], level[1]], [[1, 0.8], [0.8, 1]], observed=births)
    >>> model.observed_RVs
    [y]
    """
    if not isinstance(predictors, list | tuple) or len(predictors) not in (2, 3):
        raise InputError("predictors must be a list with two or three entries, one for each response.")
    count = len(predictors)
    correlation = pt.as_tensor(correlation)
    names = [links] * count if isinstance(links, str) else list(links)
    for link in names:
        check_choice("link", link, BINARY_LINKS)
    if len(names) != count or correlation.ndim < 2:
        raise InputError(f"give one link or {count}, and the correlations as a {count} x {count} matrix.")
    if options.get("observed") is not None:
        options["observed"] = _checked(options["observed"], count)
    # PyMC casts the responses to the variable's type, which would make 0 of a container's 0.5.
    dtype = "float64" if str(getattr(options.get("observed"), "dtype", "")).startswith("float") else "int64"
    copula = Gaussian(count)
    families = [Bernoulli(BINARY_LINKS[link]) for link in names]
    likelihood = binary_likelihood(families, copula)

    def logp(value: TensorVariable, margins: TensorVariable, matrix: TensorVariable) -> TensorVariable:
        pairs = np.triu_indices(count, 1)
        entries = by_entry(cholesky.entries, matrix[..., pairs[0], pairs[1]], len(pairs[0]))
        signs = pt.switch(value < 0, 0, 2 * value - 1)
        parts = [margins[..., m] for m in range(count)] + [entries[..., p] for p in range(len(pairs[0]))]
        parts = pt.broadcast_arrays(*parts, *(signs[..., m] for m in range(count)))
        flat = pt.stack([part.ravel() for part in parts])
        values = row_log_likelihood(likelihood, flat[:-count], flat[-count:]).reshape(parts[0].shape)
        # A data container can be refilled after its check.
        coded = (pt.eq(value, 0) | pt.eq(abs(value), 1)).all(axis=-1)
        return pt.switch(coded & ~pt.isnan(values), values, -np.inf)

    def random(margins: Floats, matrix: Floats, rng: np.random.Generator, size: Size) -> Floats:
        shape = np.broadcast_shapes(margins.shape[:-1], matrix.shape[:-2]) if size is None else tuple(size)
        uniform = ndtr(np.linalg.cholesky(matrix) @ rng.normal(size=(*shape, count, 1)))[..., 0]
        chances = np.stack([family.link.inverse(margins[..., m]) for m, family in enumerate(families)], -1)
        return np.asarray(uniform < chances, dtype)

    margins = pt.stack(pt.broadcast_arrays(*predictors), axis=-1)
    return custom(
        name,
        "MultivariateBinary",
        margins,
        correlation,
        logp=logp,
        random=random,
        signature="(m),(m,m)->(m)",
        dtype=dtype,
        **options,
    )


def _checked(observed: TensorVariable, count: int) -> TensorVariable:
    """Check the responses, as they now are if they are symbolic."""
    symbolic = isinstance(observed, Variable)
    if symbolic and any(explicit_graph_inputs([observed])):
        return observed
    values = np.asarray(observed.eval(mode="FAST_COMPILE") if symbolic else observed)
    if np.ma.is_masked(observed) or pd.isna(values).any() or not np.isin(values, (0, 1, -1)).all():
        raise InputError("observed must hold 0 and 1, with -1 for a response that is not seen.")
    if values.shape[-1:] != (count,):
        raise InputError(f"observed must have a column for each of the {count} responses, not shape {values.shape}.")
    return observed if symbolic else values.astype(np.int64)
