"""Putting a fit's faults into words, with the terms that have them."""

from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Integers
from bayesjoint.errors import listing
from bayesjoint.estimation.estimate import Fault
from bayesjoint.terms.parametric import INTERCEPT

_MESSAGES = {
    Fault.UNBOUNDED: "Separation: the coefficients of {terms} have no finite estimate, because {cause}. Remove or"
    " merge those terms, state a prior such as priors={{'coefficients': 'normal(0, 2.5)'}}, or use sample().",
    Fault.FLAT: "The data do not determine {terms}: the Hessian is not negative definite there. This can mean"
    " separation, where {cause}. Simplify those terms, or state priors for them.",
    Fault.UNFINISHED: "The search stopped before the gradient vanished for {terms}. Look for separation or"
    " extreme values there, or simplify those terms.",
    Fault.UNSETTLED: "The smoothing parameters of {terms} did not settle. Try smoothing='reml', a smaller k, or"
    " fixed values.",
}


def explain_faults(faults: Integers, owners: Sequence[tuple[str, str]], cause: str) -> list[str]:
    """Give a message for each kind of fault. ``cause`` is why a coefficient may have no finite estimate."""
    faults = np.where(faults == Fault.AT_LIMIT, Fault.UNBOUNDED, faults)
    messages = []
    for fault, message in _MESSAGES.items():
        found = list(dict.fromkeys(owners[position] for position in np.flatnonzero(faults == fault).tolist()))
        # The intercept moves with any other term, since columns are centred.
        with_others = {equation for equation, term in found if term != INTERCEPT}
        terms = [f"{equation}: {term}" for equation, term in found if term != INTERCEPT or equation not in with_others]
        if terms:
            messages.append(message.format(terms=listing(terms), cause=cause))
    return messages
