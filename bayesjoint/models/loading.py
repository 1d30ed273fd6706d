"""Making models from files: a class by its name, and a saved result."""

from collections.abc import Collection
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from bayesjoint.bayes.chains import Chains
from bayesjoint.errors import InputError, check_choice, check_keys, collected
from bayesjoint.models.base import AnyModel
from bayesjoint.models.joint import Joint, JointBinary
from bayesjoint.models.joint_results import JointFit, JointPosterior
from bayesjoint.models.marked import MarkedProcess, MarkedProcessFit, MarkedProcessPosterior
from bayesjoint.models.multilevel import Multilevel, MultilevelFit, MultilevelPosterior
from bayesjoint.models.survival import Survival
from bayesjoint.models.survival_results import SurvivalFit, SurvivalPosterior
from bayesjoint.progress import shown
from bayesjoint.reports.fitted import at_maximum, sampled
from bayesjoint.storage import files
from bayesjoint.storage.migrations.format_1.contents import migrated
from bayesjoint.storage.schema import Contents

type AnyFit = JointFit | SurvivalFit | MultilevelFit | MarkedProcessFit
type AnyResult = AnyFit | JointPosterior | SurvivalPosterior | MultilevelPosterior | MarkedProcessPosterior

MODELS: dict[str, type[AnyModel]] = {
    model.__name__: model for model in (Joint, JointBinary, Survival, Multilevel, MarkedProcess)
}


def model_class(name: str, arguments: Collection[str]) -> type[AnyModel]:
    """Find a model class, and check that it takes these arguments."""
    check_choice("model", name, MODELS)
    check_keys(MODELS[name], arguments, "data")
    return MODELS[name]


@shown("Opening the result")
def load(path: str | PathLike[str]) -> AnyResult:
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

    Examples
    --------
    >>> import bayesjoint as bj
    >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
    >>> model.fit().save("fit.nc")
    >>> bj.load("fit.nc").n_obs
    1409
    """
    path = Path(path).expanduser()
    version, tree, saved = files.read(path)
    with files.intact(path), collected():  # Warnings about the data were given when it was fitted.
        if version == 1:
            saved = migrated(saved, model_class(saved["model"], saved["arguments"])._specification_type, tree)
        if not isinstance(saved, Contents):
            raise TypeError("its contents are not a result's")
        kind = model_class(saved.model, saved.source.arguments)
        stated = replace(kind._specification_type.of(saved.source), blocks=saved.stated_blocks)
        vector, expected = saved.fingerprint
        if not np.allclose(stated.fingerprint(vector), expected, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise InputError(f"the model rebuilt from {path} does not give the likelihood that was saved. Refit it.")
        chains = None if saved.states is None else Chains(saved.states, tree["sample_stats"].to_dataset())
        result = _result(kind._of(stated), saved, chains)
    return result._noting(**vars(saved.provenance))._announced()


def _result(model: AnyModel, saved: Contents, chains: Chains | None) -> AnyResult:
    stated = model._specification.with_options(saved.options) if chains is None else model._specification
    parts = stated, replace(stated, blocks=saved.blocks), saved.options, saved.estimate
    if chains is None:
        result: AnyResult = model._fit_type(model, at_maximum(*parts))
    else:
        result = model._posterior_type(model, sampled(*parts, chains))
    if isinstance(result, MarkedProcessFit) and saved.refits is not None:
        return result._with_refits(saved.refits)
    return result
