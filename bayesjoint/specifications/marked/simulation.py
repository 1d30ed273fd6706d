"""Drawing subjects from a marked process."""

from dataclasses import replace

import numpy as np

from bayesjoint.errors import InputError
from bayesjoint.specifications.marked.parameters import Identified
from bayesjoint.specifications.marked.subjects import Subjects
from bayesjoint.terms.bases.orthonormal import Orthonormal

_MOST_POINTS = 20_000_000


def draw_subjects(truth: Identified, basis: Orthonormal, like: Subjects, rng: np.random.Generator) -> Subjects:
    """Give new observations to the subjects of ``like``, by thinning a uniform process."""
    scores = rng.normal(size=(len(like), truth.factor.shape[-1])) @ truth.factor.mT
    (log_rates,), (paths,) = truth.subject_curves(scores)
    # B-splines are positive and sum to one, so no function exceeds its largest B-spline coefficient.
    ceilings = (log_rates @ basis.transform.T).max(axis=1)
    if not np.exp(np.minimum(ceilings, 30)).sum() * basis.volume < _MOST_POINTS:
        raise InputError(f"these parameters would need over {_MOST_POINTS:,} points. State tighter priors.")
    owners = np.arange(len(like)).repeat(rng.poisson(np.exp(ceilings) * basis.volume))
    points = rng.uniform(basis.domain[:, 0], basis.domain[:, 1], (len(owners), len(basis.domain)))
    functions = basis(points)
    kept = rng.random(len(owners)) < np.exp((functions * log_rates[owners]).sum(axis=1) - ceilings[owners])
    if like.ends is not None:
        kept &= points[:, 0] <= like.ends[owners]
    values = (functions[kept] * paths[owners[kept]]).sum(axis=1) + truth.noise * rng.normal(size=kept.sum())
    return replace(like, owners=owners[kept], points=points[kept], values=values)
