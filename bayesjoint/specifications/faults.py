"""Saying in words why a fit is not an ordinary maximum."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesjoint.arrays import Integers
from bayesjoint.data.columns import is_numeric
from bayesjoint.errors import listing
from bayesjoint.estimation.estimate import Fault
from bayesjoint.terms.checks import WILD_VALUE_CURE, describe_wild_values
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
#: How much further out than all others a value must be to take the blame for a term's fault.
_WILD = 100


def explain_faults(faults: Integers, owners: Sequence[tuple[str, str]], cause: str, frame: pd.DataFrame) -> list[str]:
    """Give a message for each kind of fault.

    ``cause`` is why a coefficient may have no finite estimate. A term that reads a wild value in ``frame`` fits that
    row on its own, which looks like separation but has another cure.
    """
    faults = np.where(faults == Fault.AT_LIMIT, Fault.UNBOUNDED, faults)
    messages = []
    for fault, message in _MESSAGES.items():
        found = list(dict.fromkeys(owners[position] for position in np.flatnonzero(faults == fault).tolist()))
        # The intercept moves with any other term, since columns are centred.
        with_others = {equation for equation, term in found if term != INTERCEPT}
        terms = []
        for equation, term in found:
            if wild := _wild_values_in(term, frame):
                messages.append(f"A wild value prevents the fit of '{equation}: {term}': {wild}. {WILD_VALUE_CURE}")
            elif term != INTERCEPT or equation not in with_others:
                terms.append(f"{equation}: {term}")
        if terms:
            messages.append(message.format(terms=listing(terms), cause=cause))
    return list(dict.fromkeys(messages))


def _wild_values_in(term: str, frame: pd.DataFrame) -> str:
    """Describe the wild values of the columns that a term names, other than as factors."""
    found = []
    for name, values in frame.items():
        mention = rf"(?<![\w.])(?<!C\()(?<!factor\(){re.escape(str(name))}(?![\w.(])"
        if is_numeric(values) and re.search(mention, term):
            found.append(describe_wild_values(values, _WILD))
    return "; ".join(filter(None, found))
