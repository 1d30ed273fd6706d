"""Putting multilevel fits on one approximation, so that their likelihoods can be compared."""

from collections.abc import Hashable, Mapping

from bayesjoint.errors import ConvergenceWarning, collected, listing, warn
from bayesjoint.estimation.integrators.catalogue import Method
from bayesjoint.estimation.integrators.quadrature import default_nodes, takes_default_nodes
from bayesjoint.models.multilevel import MultilevelFit

_ACCURATE = "quadrature or importance sampling"


def on_one_approximation[K: Hashable, F](fits: Mapping[K, F]) -> dict[K, F | MultilevelFit]:
    """Refit those whose approximations differ: by quadrature if they all allow it, and otherwise by Laplace's.

    The error of an approximation can be many units of log-likelihood, which would decide the ranking.
    """
    multilevel: dict[K, MultilevelFit] = {name: fit for name, fit in fits.items() if isinstance(fit, MultilevelFit)}
    kinds = {name: _approximation(fit) for name, fit in multilevel.items()}
    if len(set(kinds.values())) > 1:
        rough = [name for name, kind in kinds.items() if kind != _ACCURATE]
        refinable = all(takes_default_nodes(multilevel[name]._marginal) for name in rough)
        method: Method = "quadrature" if refinable else "laplace"
        changed = rough if refinable else [name for name in kinds if kinds[name] != _by_nodes(1)]
        with collected():  # Their convergence is in the table, and their accuracy is looked at below.
            for name in changed:
                fit = multilevel[name]
                multilevel[name] = fit.model.fit(fit._fitted.options["smoothing"], method=method)
        warn(
            f"The fits approximate the likelihood in different ways ({'; '.join(dict.fromkeys(kinds.values()))}), so"
            f" the table has {listing(changed)} refitted with method={method!r}. Fit all by one method to avoid this.",
            ConvergenceWarning,
        )
    if len(fits) > 1 and (poor := [name for name, fit in multilevel.items() if fit._inaccuracy]):
        warn(
            f"The likelihood of {listing(poor)} is poorly approximated, which can change the ranking. Use"
            " method='quadrature' with enough nodes, or compare posteriors with arviz.compare.",
            ConvergenceWarning,
        )
    return {**fits, **multilevel}


def _approximation(fit: MultilevelFit) -> str:
    marginal = fit._marginal
    accurate = fit._fitted.specification.integrator.unbiased or marginal.nodes >= default_nodes(marginal.nesting.width)
    return _ACCURATE if accurate else _by_nodes(marginal.nodes)


def _by_nodes(nodes: int) -> str:
    return "Laplace's" if nodes == 1 else f"quadrature with {nodes} nodes"
