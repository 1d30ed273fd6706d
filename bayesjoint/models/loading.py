"""Opening a saved result."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayesjoint.bayes.chains import Chains
from bayesjoint.errors import InputError, collected
from bayesjoint.models.base import announced
from bayesjoint.models.catalogue import model_class
from bayesjoint.storage import files
from bayesjoint.storage.migrations.format_1.contents import migrated


def load(path: str | PathLike[str]) -> Any:
    """Open a fit or a posterior that ``save()`` wrote.

    The file holds numbers and text only, and opening it runs no code of its author's.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Fit or Posterior
        It has all the reports of the original, and warns again of any problems that the original had. A file
        from an earlier release keeps its numbers, and warns where that release was wrong.
    """
    path = Path(path).expanduser()
    version, tree, saved = files.read(path)
    with files.intact(path), collected():  # Warnings about the data were given when it was fitted.
        if version == 1:
            saved = migrated(saved, tree)
        kind = model_class(saved["model"], saved["arguments"])
        model = kind.restored(saved["data"], saved["arguments"], saved["resolved"])
        vector, expected = saved["witness"]
        if not np.allclose(model.witness(vector), expected, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise InputError(f"the model rebuilt from {path} does not give the likelihood that was saved. Refit it.")
        groups = model.restored_groups(saved["groups"])
        if "states" in saved:
            chains = Chains(saved["states"], tree["sample_stats"].to_dataset())
            result = model.restored_posterior(chains, saved["estimate"], groups, saved["options"])
        else:
            result = model.restored_fit(saved["estimate"], groups, saved)
    return announced(result)
