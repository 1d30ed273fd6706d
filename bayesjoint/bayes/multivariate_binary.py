"""The joint binary likelihood as a distribution for users' own PyMC models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from bayesjoint.arrays import Floats
from bayesjoint.bayes.distributions import custom
from bayesjoint.bayes.ops import Tensor, row_log_likelihood
from bayesjoint.bayes.transforms import cholesky_entries
from bayesjoint.errors import InputError, check_choice
from bayesjoint.likelihoods.copulas.elliptical import Gaussian
from bayesjoint.numerics.links import LINKS, probability
from bayesjoint.numerics.orthants import EXACT


def MultivariateBinary(
    name: str,
    predictors: Sequence[Tensor],
    correlation: Tensor,
    *,
    links: str | Sequence[str] = "probit",
    **options: Any,
) -> Tensor:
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
    """
    if not isinstance(predictors, list | tuple) or len(predictors) not in (2, 3):
        raise InputError("predictors must be a list with two or three entries, one for each response.")
    count, correlation = len(predictors), pt.as_tensor(correlation)
    names = [links] * count if isinstance(links, str) else list(links)
    for link in names:
        check_choice("link", link, LINKS)
    if len(names) != count or correlation.ndim < 2:
        raise InputError(f"give one link or {count}, and the correlations as a {count} x {count} matrix.")
    if (seen := options.get("observed")) is not None and not hasattr(seen, "owner"):
        if not np.isin(seen, (0, 1, -1)).all():
            raise InputError("observed must hold 0 and 1, with -1 for a response that is not seen.")
        options["observed"] = np.asarray(seen, dtype=np.int64)
    copula = Gaussian(count)
    likelihood = copula.likelihood(names, EXACT)

    def logp(value: Tensor, margins: Tensor, matrix: Tensor) -> Tensor:
        entries = cholesky_entries(pt.stack([matrix[..., j, k] for j, k in copula.slots]), len(copula.slots))
        signs = pt.switch(value < 0, 0, 2 * value - 1)
        parts = [margins[..., m] for m in range(count)] + [entries[p] for p in range(len(copula.slots))]
        parts = pt.broadcast_arrays(*parts, *(signs[..., m] for m in range(count)))
        flat = pt.stack([part.ravel() for part in parts])
        values = row_log_likelihood(likelihood, flat[:-count], flat[-count:]).reshape(parts[0].shape)
        return pt.switch(pt.isnan(values), -np.inf, values)

    def random(margins: Floats, matrix: Floats, rng: np.random.Generator, size: Any) -> Any:
        shape = np.broadcast_shapes(margins.shape[:-1], matrix.shape[:-2]) if size is None else tuple(size)
        uniform = ndtr(np.linalg.cholesky(matrix) @ rng.normal(size=(*shape, count, 1)))[..., 0]
        return (uniform < np.stack([probability(link, margins[..., m]) for m, link in enumerate(names)], -1)).astype(
            np.int64
        )

    margins = pt.stack(pt.broadcast_arrays(*predictors), axis=-1)
    return custom(
        name, margins, correlation, logp=logp, random=random, signature="(m),(m,m)->(m)", dtype="int64", **options
    )
