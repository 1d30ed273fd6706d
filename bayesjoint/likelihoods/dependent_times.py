"""Two times whose survival functions a copula joins: P(T > t, C > c) = C(S_T(t), S_C(c)).

A time's bounds cut its latent variable into three categories, so this is the joint model of two ordinal responses.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.copulas.archimedean import Archimedean
from bayesjoint.copulas.base import Copula
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.likelihoods.base import Kernel, Likelihood, Shifted
from bayesjoint.likelihoods.mixed import gaussian_rows, mixed_likelihood, pair_rows
from bayesjoint.likelihoods.scores import EXACTLY, INSTANT, UNSEEN
from bayesjoint.likelihoods.survival import (
    AFTER,
    BETWEEN,
    ENTRY,
    EXACT,
    NOTHING,
    SURVIVAL_LINKS,
    Durations,
    SurvivalLink,
)
from bayesjoint.numerics.jit import bound, compiled, internal, unbound
from bayesjoint.numerics.row_derivatives import Rows, zero_rows

# What the template below is `bound` to.
joint_rows: Kernel = unbound


@dataclass(frozen=True, eq=False, kw_only=True)
class DependentDurations(Durations):
    """As `Durations`, with the copula's predictor last."""

    copula: Copula

    @classmethod
    def joined(cls, copula: Copula, links: tuple[SurvivalLink, ...], late: bool) -> "DependentDurations":
        """Give the likelihood under a copula of the survival functions."""
        margins = [Ordinal(SURVIVAL_LINKS[link], levels=(0, 1, 2)) for link in links]
        joint = mixed_likelihood(margins, of_distributions(copula))
        kernel = _gaussian_times if joint.kernel is gaussian_rows else _pair_times
        return cls(kernel, joint.settings, (0, ENTRY) if late else (0,), links=links, copula=copula)

    def __reduce__(self) -> tuple[object, ...]:
        return DependentDurations.joined, (self.copula, self.links, ENTRY in self.entered)

    def shifted(self, predictors: Floats, response: Floats, weights: Floats, shifts: Floats) -> Shifted:
        return Likelihood.shifted(self, predictors, response, weights, shifts)


def of_distributions(copula: Copula) -> Copula:
    """Give the copula of the distribution functions, from that of the survival functions."""
    if isinstance(copula, Archimedean) and not copula.two_sided:
        return replace(copula, rotation=(copula.rotation + 180) % 360)
    return copula


@internal
def _places(size: int, at_entry: bool) -> tuple[int, int, int, int, int]:
    """Give where the joint model's predictors stand among ours: the two ξ, the copula's, and the two second ones."""
    each = size // 2
    first = ENTRY if at_entry else 0
    return first, each + first, size - 1, 1, each + 1


@internal
def _as_joint(predictors: Floats, response: Floats, at_entry: bool) -> tuple[Floats, Floats]:
    """Give the joint model's predictors and response, at the rows' exits or at any late entries."""
    rows = 0 if at_entry and len(predictors) // 2 <= ENTRY else predictors.shape[1]
    places = _places(len(predictors), at_entry)
    own = np.empty((5, rows))
    seen = np.empty((4, rows))
    for n in range(rows):
        for k in range(5):
            own[k, n] = -predictors[places[k], n] if k < 2 else predictors[places[k], n]
        for j in range(2):
            kind = int(response[j, n]) if not at_entry else AFTER if response[2, n] else NOTHING
            seen[j, n] = UNSEEN if kind == NOTHING else INSTANT if kind == EXACT else EXACTLY
            seen[2 + j, n] = 2 if kind == AFTER else 1 if kind == BETWEEN else 0
    return own, seen


@internal
def _add(found: Rows, response: Floats, at_entry: bool, out: Rows) -> None:
    """Carry the joint model's derivatives back to our predictors."""
    places = _places(len(out[1]), at_entry)
    for n in range(len(found[0])):
        multiple = -response[2, n] if at_entry else 1.0
        out[0][n] += multiple * found[0][n]
        for j in range(5 if out[1].size else 0):
            signed = -multiple if j < 2 else multiple
            out[1][places[j], n] += signed * found[1][j, n]
            for k in range(5 if out[2].size else 0):
                out[2][places[j], places[k], n] += (-signed if k < 2 else signed) * found[2][j, k, n]


def _times(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    out = zero_rows(predictors, order)
    for at_entry in (False, True):
        own, seen = _as_joint(predictors, response, at_entry)
        _add(joint_rows(own, seen, settings, order), response, at_entry, out)
    return out


_gaussian_times = bound(compiled, _times, joint_rows=gaussian_rows)
_pair_times = bound(compiled, _times, joint_rows=pair_rows)
