"""Running NUTS: nutpie's or PyMC's, on the same density."""

from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains, SamplerOptions
from bayesjoint.bayes.density import Density
from bayesjoint.errors import ConvergenceWarning, warn
from bayesjoint.numerics.threads import cores, serial_blas
from bayesjoint.progress import hidden, is_watched

if TYPE_CHECKING:
    from xarray import DataTree

_PILOT_DRAWS = 100
#: With fewer warm-up steps, dual averaging ends on its first guesses, which are about ten times too long.
_LEAST_TO_ADAPT = 5


def run(density: Density, options: SamplerOptions) -> Chains:
    """Sample a posterior. If interrupted, keep the draws that all chains with any have finished."""
    options = replace(options, progressbar=options.progressbar and is_watched())
    with serial_blas():
        if options.sampler == "nutpie":
            trace = _with_nutpie(density, options)
        else:
            from bayesjoint.bayes.pymc_sampling import sample_density

            with hidden() if options.progressbar else nullcontext():
                trace = sample_density(density, options)
    if "whitened" not in trace["posterior"]:
        raise KeyboardInterrupt
    points = trace["posterior"]["whitened"].to_numpy()
    lengths = np.isfinite(points).all(axis=2).sum(axis=1)
    if lengths.max(initial=0) < min(options.draws, 4):
        raise KeyboardInterrupt
    # Chains that waited for a core may be far behind: keep as many equally long draws as there are.
    length = max(lengths, key=lambda length: length * (lengths >= length).sum())
    chains = np.flatnonzero(lengths >= length)
    if (len(chains), length) != (options.chains, options.draws):
        warn(f"Sampling was interrupted. Keeping {len(chains)} chains of {length:,} draws.", ConvergenceWarning)
    statistics = trace["sample_stats"].to_dataset().isel(chain=chains, draw=slice(length))
    statistics = statistics.assign_coords(chain=np.arange(len(chains))).drop_attrs(deep=False)
    for name in [name for name, values in statistics.items() if values.dtype == object]:
        statistics[name] = statistics[name].fillna("").astype(str)  # Text mixed with None cannot be saved.
    states = np.array([[density.state(point) for point in points[chain, :length]] for chain in chains])
    return Chains(states, statistics)


def pilot_states(density: Density) -> Floats:
    """Draw a short chain, always the same, from which better coordinates can be worked out."""
    options = SamplerOptions(_PILOT_DRAWS, _PILOT_DRAWS, 1, 0, 0.8, "nutpie", False)
    with serial_blas():
        posterior = _with_nutpie(density, options)["posterior"]
    if posterior.sizes.get("draw", 0) < _PILOT_DRAWS:
        raise KeyboardInterrupt
    return np.array([density.state(point) for point in posterior["whitened"].to_numpy()[0]])


def _with_nutpie(density: Density, options: SamplerOptions) -> "DataTree":
    import nutpie

    from bayesjoint.bayes.callbacks import nutpie_model

    size = len(density)
    model, parallel = nutpie_model(density)
    # The coordinates are whitened, so a step that suits a standard normal serves (Neal 2011, section 5.4.4).
    unadapted = {"step_size_adapt_method": str(size**-0.25 / 2)} if options.tune < _LEAST_TO_ADAPT else {}
    with hidden() if options.progressbar else nullcontext():
        trace: DataTree = nutpie.sample(
            model,
            draws=options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=min(cores(), options.chains) if parallel else 1,
            seed=_in_64_bits(options.random_seed),
            target_accept=options.target_accept,
            progress_bar=options.progressbar,
            save_warmup=False,
            **unadapted,
        )
    return trace


def _in_64_bits(seed: int | None) -> int | None:
    """Hash a seed that is too long for nutpie, such as the entropy of a `SeedSequence`."""
    if seed is None or seed < 2**64:
        return seed
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
