"""The samplers of several like graphs under one `vmap`, each graph in a lane.

A lane has its own random numbers, scales and temperatures, and never reads another.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from fgraph.inference.sampling.chains import Run
from fgraph.inference.sampling.kernel import ROUND, Ensemble, Kernel
from fgraph.numerics.compiling import quick_jit

# Always this many, so that one compiled round serves any number of graphs.
_LANES = 16
# Loops run to these, so all lanes share them.
_SHARED = ("warmup", "length")


def advanced_together(runs: Sequence[Run]) -> list[Run]:
    """`run.advanced()` of each."""
    alike, done = defaultdict(list), {}
    for place, run in enumerate(runs):
        if isinstance(run.ensemble.table, jax.Array):  # NumPy stacks its own arrays far sooner
            run = run._replace(**jax.device_get({"kernel": run.kernel, "ensemble": run.ensemble}))
        leaves, structure = jax.tree.flatten((run.kernel, run.ensemble))
        shared = (int(getattr(run.kernel, name)) for name in _SHARED)
        likeness = structure, *(x.shape for x in leaves), *shared, run.plan.sweeps
        alike[*likeness, int(run.ensemble.iteration)].append((place, run))
    for like in alike.values():
        for first in range(0, len(like), _LANES):
            places, some = zip(*like[first : first + _LANES], strict=True)
            done |= dict(zip(places, _advanced(some), strict=True))
    return [done[place] for place in range(len(runs))]


def _advanced(runs: Sequence[Run]) -> list[Run]:
    lanes = [(replace(run.kernel, random=run.random_draws()), run.ensemble) for run in runs]
    lanes += lanes[-1:] * (_LANES - len(lanes))
    stacked = jax.tree.map(lambda *each: np.array(each), *lanes)
    leaves, structure = jax.tree.flatten(jax.device_get(_rounds(*stacked)))
    return [
        run.after(*structure.unflatten([each[lane].copy() for each in leaves]))
        for lane, run in enumerate(runs)
    ]


@quick_jit
def _rounds(kernels: Kernel, ensembles: Ensemble) -> Any:
    shared = {name: getattr(kernels, name)[0] for name in _SHARED}

    def of_lane(iteration: jax.Array, kernel: Kernel, ensemble: Ensemble) -> Any:
        def step(state: Ensemble, _: None) -> Any:
            state = replace(kernel, **shared).sample(state)
            return state, (state.draw, state.stats)

        last, kept = jax.lax.scan(step, ensemble._replace(iteration=iteration), length=ROUND)
        return last, *kept

    return jax.vmap(partial(of_lane, ensembles.iteration[0]))(kernels, ensembles)
