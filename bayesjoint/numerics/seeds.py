"""Turning a user's ``random_seed`` into a generator."""

from typing import Any

import numpy as np

from bayesjoint.errors import InputError


def generator(random_seed: Any) -> np.random.Generator:
    """Accept whatever NumPy does, and explain the rest."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise InputError(f"random_seed must be a whole number, 0 or more, not {random_seed!r}.") from None
