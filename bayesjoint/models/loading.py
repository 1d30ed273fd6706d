"""Opening a saved result."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains
from bayesjoint.errors import InputError, collected
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.models.base import Model, announced
from bayesjoint.models.catalogue import model_class
from bayesjoint.results import saving


def load(path: str | PathLike[str]) -> Any:
    """Open a fit or a posterior that ``save()`` wrote.

    The file holds numbers and text only, and opening it runs no code of its author's.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Fit or Posterior
        It has all the reports of the original, and warns again of any problems that the original had.
    """
    path = Path(path).expanduser()
    tree, saved = saving.read(path)
    with saving.intact(path), collected():  # Those about the data were given when it was fitted.
        model = model_class(saved["model"], saved["arguments"])(data=saved["data"], **saved["arguments"])
        change, estimate = _change_of_basis(model, saved["bases"]), Estimate(**saved["estimate"])
        witness, expected = saved["witness"]
        if not np.allclose(model.witness(_carried(witness, change)), expected, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise InputError(f"the model rebuilt from {path} does not give the likelihood that was saved. Refit it.")
        if change is not None:
            inverse = np.linalg.inv(change)
            estimate = replace(
                estimate,
                coefficients=change @ estimate.coefficients,
                covariance=change @ estimate.covariance @ change.T,
                information=inverse.T @ estimate.information @ inverse,
            )
        if "states" in saved:
            chains = Chains(_carried(saved["states"], change), tree["sample_stats"].to_dataset())
            result = model.restored_posterior(chains, estimate, saved["options"])
        else:
            result = model.restored_fit(estimate, saved)
    return announced(result)


def _change_of_basis(model: Model[Any, Any], saved: list[Floats]) -> Floats | None:
    """Give the map from saved coefficients to those of the rebuilt bases, or None if it is the identity.

    Another machine's eigensolver may mix basis functions of equal roughness, as a symmetric map has.
    """
    change = None
    for (positions, now), then in zip(saving.basis_samples(model), saved, strict=True):
        if not np.allclose(now, then, rtol=0, atol=1e-10):
            change = np.eye(len(model.layout)) if change is None else change
            change[np.ix_(positions, positions)] += np.linalg.lstsq(now, then - now)[0]
    return change


def _carried(states: Floats, change: Floats | None) -> Floats:
    if change is None:
        return states
    return np.concatenate([states[..., : len(change)] @ change.T, states[..., len(change) :]], axis=-1)
