"""Sampling a specification's posterior."""

from bayesjoint.bayes import nuts, posteriors
from bayesjoint.bayes.chains import Chains, SamplerOptions
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.specifications.base import Specification


def sample(specification: Specification, mode: Estimate, options: SamplerOptions) -> Chains:
    """Run NUTS, in coordinates that the posterior mode sets."""
    if options.sampler == "nutpie":
        return nuts.run(posteriors.nutpie_density(specification, mode), None, options)
    from bayesjoint.bayes.graph import build_graph

    return nuts.run(posteriors.density(specification, mode), lambda: build_graph(specification, mode), options)
