"""The samplers of several like graphs under one `vmap`, each graph in a lane.

A lane has its own random numbers, scales and temperatures, and never reads another.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.inference.sampling.chains import Run
from fgraph.inference.sampling.kernel import Ensemble, Kernel, RandomDraws, one_round
from fgraph.numerics.compiling import quick_jit

# Always this many, so that one compiled round serves any number of graphs.
_LANES = 32


def advanced_together(runs: Sequence[Run]) -> list[Run]:
    """`run.advanced()` of each."""
    alike, done = defaultdict(list), {}
    for place, run in enumerate(runs):
        if isinstance(run.kernel.least_mass, jax.Array):  # NumPy stacks its own arrays far sooner
            run = run._replace(kernel=jax.device_get(run.kernel))
        leaves, structure = jax.tree.flatten((run.kernel, run.ensemble))
        shared = map(int, (run.kernel.warmup, run.kernel.length, run.ensemble.iteration))
        likeness = structure, *(x.shape for x in leaves), *shared, run.plan.sweeps
        alike[likeness].append((place, run))
    # All are launched before any is read, so NumPy draws for the next while XLA runs.
    launched = [
        (some := like[first : first + _LANES], _launched([run for _, run in some]))
        for like in alike.values()
        for first in range(0, len(like), _LANES)
    ]
    for some, results in launched:
        leaves, structure = jax.tree.flatten(jax.device_get(results))
        for lane, (place, run) in enumerate(some):
            done[place] = run.after(
                *jax.tree.unflatten(structure, [x[lane].copy() for x in leaves])
            )
    return [done[place] for place in range(len(runs))]


def _launched(runs: Sequence[Run]) -> Any:
    moving = max(np.isfinite(run.kernel.least_mass).any(axis=1).sum() for run in runs)
    lanes = [(run.kernel, run.ensemble, run.random_draws(moving)) for run in runs]
    lanes += lanes[-1:] * (_LANES - len(lanes))
    kernels, *rest = jax.tree.map(lambda *each: np.array(each), *lanes)
    same_ties = all((each == each[0]).all() for each in jax.tree.leaves(_ties(kernels)))
    return _rounds(kernels, *rest, same_ties)


def _ties(kernel: Kernel) -> list[Any]:
    """The indices and masks that say what is tied to what."""
    leaves = jax.tree.leaves((kernel.target, kernel.batches._replace(hinges=None)))
    return [each for each in leaves if each.dtype.kind in "bi"]


@partial(quick_jit, static_argnums=3)
def _rounds(kernels: Kernel, ensembles: Ensemble, randoms: RandomDraws, same_ties: bool) -> Any:
    # With the same ties, one gather or scatter serves all lanes. Loops always run to one length.
    common = [kernels.warmup, kernels.length, ensembles.iteration, *_ties(kernels) * same_ties]
    shared = set(map(id, common))
    axes = jax.tree.map(lambda x: None if id(x) in shared else 0, (kernels, ensembles))
    kernels, ensembles = jax.tree.map(
        lambda x: x[0] if id(x) in shared else x, (kernels, ensembles)
    )
    return jax.vmap(_round, (*axes, 0))(kernels, ensembles, randoms)


def _round(kernel: Kernel, ensemble: Ensemble, random: RandomDraws) -> Any:
    places = jnp.isfinite(kernel.least_mass).any(axis=1).cumsum() - 1
    jumps = jnp.pad(random.jumps, [(0, 0)] * 3 + [(0, 1), (0, 0)], constant_values=0.5)
    random = random._replace(momentum=random.momentum[:, places], jumps=jumps)
    return one_round(kernel, ensemble, random)
