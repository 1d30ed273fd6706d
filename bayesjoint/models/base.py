"""What the model classes share: each holds a specification, and fits it, samples it or gives it to PyMC."""

import secrets
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Literal, Self

from bayesjoint.bayes.chains import SamplerOptions
from bayesjoint.bayes.sampling import sample
from bayesjoint.data.columns import Table
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.progress import shown, working
from bayesjoint.reports.fitted import at_maximum, sampled
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.specifications.source import Arguments, Source

if TYPE_CHECKING:
    from bayesjoint.bayes.graph import PymcModel


class Model[S: Specification, F: Fit[Specification], P: Posterior[Specification]]:
    """A model that is ready to fit or to sample."""

    _specification_type: type[S]
    _fit_type: type[F]
    _posterior_type: type[P]
    _target_accept = 0.8

    @shown("Building the model")
    def __init__(self, data: Table, arguments: Arguments) -> None:
        kind = self._specification_type
        self._specification = kind.noting(Source.of(data, arguments, partitioned=kind.takes_partitions))

    @classmethod
    def _of(cls, specification: S) -> Self:
        model = cls.__new__(cls)
        model._specification = specification
        return model

    @shown("Building the model")
    def rebuilt(self, data: Table | None = None, **changes: object) -> Self:
        """Make the same model on other rows, or with other arguments.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fitted rows.
        **changes
            Arguments of the constructor.

        Returns
        -------
        Model

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> logit = model.rebuilt(links="logit")
        """
        return self._of(self._specification.rebuilt(data, **changes))

    def fit(self, smoothing: SmoothingOption = None) -> F:
        """Find the penalized maximum likelihood estimate, which is the posterior mode.

        Priors that were stated hold; all others are flat. PyMC is not loaded.

        Parameters
        ----------
        smoothing : {"aic", "reml"} or dict, optional
            The criterion that chooses the smoothing parameters, or their values by ``"term"`` or
            ``"equation: term"``, with any left out chosen by the default. That is ``"aic"``, or ``"reml"``
            if a smooth's standard deviation has a stated prior.

        Returns
        -------
        Fit
            Check ``converged``; a fit that did not converge also warns, naming the terms at fault.

        Notes
        -----
        With a penalty matrix S and a smoothing parameter λ for each smooth, the estimate maximizes::

            log-likelihood(β) − Σ λ βᵀSβ / 2 + the stated log priors

        References
        ----------
        Filippou, Marra and Radice (2017); Wood (2011) for REML.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> model.fit().converged
        True
        """
        return self._fit({"smoothing": smoothing})

    @shown("Fitting")
    def _fit(self, options: Arguments) -> F:
        specification = self._specification.with_options(options)
        chosen, estimate = specification.fit(options["smoothing"])
        return self._fit_type(self, at_maximum(specification, chosen, options, estimate))._announced()

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 1000,
        chains: int = 4,
        random_seed: int | None = None,
        smoothing: SmoothingOption = None,
        target_accept: float | None = None,
        sampler: Literal["nutpie", "pymc"] = "nutpie",
        progressbar: bool = True,
    ) -> P:
        """Sample the posterior with NUTS, starting from the mode and preconditioned by its covariance.

        Parameters
        ----------
        draws, tune, chains : int
            The draws kept and the warm-up steps in each chain, and the number of chains.
        random_seed : int, optional
            The same seed gives the same draws. By default a new one, which the summary gives.
        smoothing : {"aic", "reml"} or dict, optional
            Hold the smoothing parameters at the values that ``fit(smoothing)`` gives. By default they are
            sampled.
        target_accept : float, optional
            By default 0.8, or 0.9 for a survival model or a marked process. Raise it towards 1 if transitions diverge.
        sampler : {"nutpie", "pymc"}
            The implementation of NUTS.
        progressbar : bool
            Whether to show progress, in a terminal or a notebook.

        Returns
        -------
        Posterior
            Divergences, a high R-hat or a low effective sample size raise a warning. If sampling is
            interrupted, it holds the draws so far. Under a sampling design it is the weighted posterior, rescaled to
            the sandwich covariance.

        Notes
        -----
        Each penalty is a normal prior, whose scale λ^(-1/2) has a prior of its own::

            posterior(β, λ) ∝ likelihood(β) · Normal(β | 0, (Σ λS)⁻¹) · the other priors

        References
        ----------
        Hoffman and Gelman (2014); Vehtari et al. (2021) for the diagnostics.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> posterior = model.sample(random_seed=1, progressbar=False)
        >>> posterior.problems
        []
        """
        target_accept = self._target_accept if target_accept is None else target_accept
        # An unseeded run gets a seed all the same, by which its summary says how to repeat it.
        random_seed = secrets.randbits(32) if random_seed is None else random_seed
        options = SamplerOptions(draws, tune, chains, random_seed, target_accept, sampler, progressbar)
        with working("Sampling") if progressbar else nullcontext():
            specification = self._specification.as_sampled(smoothing)
            with serial_blas():
                mode = specification.under_design(specification.posterior_mode())
            drawn = sample(specification, mode, options)
            fitted = sampled(self._specification, specification, {"smoothing": smoothing}, mode, drawn)
            used = {name: value for name, value in vars(options).items() if name != "progressbar"}
            return self._posterior_type(self, fitted)._noting(random_options=used)._announced()

    @shown("Building the PyMC model")
    def to_pymc(self, smoothing: SmoothingOption = None) -> "PymcModel":
        """Build the PyMC model that ``sample()`` draws from.

        Parameters
        ----------
        smoothing : {"aic", "reml"} or dict, optional
            As for ``sample()``.

        Returns
        -------
        pymc.Model
            Each penalty is a Gaussian prior, and the outcomes are one observed variable. The JAX back ends
            (numpyro, blackjax) are not supported.

        References
        ----------
        Abril-Pla et al. (2023).

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> [variable.name for variable in model.to_pymc().observed_RVs]
        ['outcomes']
        """
        from bayesjoint.bayes.graph import pymc_model

        specification = self._specification.as_sampled(smoothing)
        return pymc_model(specification, specification.posterior_mode())

    def __repr__(self) -> str:
        specification = self._specification
        priors = [(key, prior) for block in specification.blocks for key, prior in block.describe()]
        width = max(len(key) for key, _ in priors)
        lines = [f"  {key:{width}}  {prior}{'  *' if prior.stated else ''}" for key, prior in priors]
        note = "Priors (* holds in fit() too; an intercept's, and each default, is at the covariates' mean)"
        return "\n".join([*specification.headline, f"{len(specification.rows):,} rows", note, *lines])


def arguments_of(names: Arguments, but: str = "data") -> Arguments:
    """Pick a call's options out of its ``locals()``, for refits and for saving."""
    return {name: value for name, value in names.items() if name not in ("self", "__class__", but)}


#: A model of any class.
type AnyModel = Model[Any, Any, Any]
