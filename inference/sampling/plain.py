"""NumPyro's NUTS on a graph's exported model, as a user would run it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import infer

from fgraph.flat import FlatGraph
from fgraph.inference.sampling.chains import Plan, Samples
from fgraph.numpyro_model import model_of, prior_sites

_STATS = {
    "potential_energy": "lp",
    "accept_prob": "acceptance_rate",
    "diverging": "diverging",
    "num_steps": "n_steps",
    "energy": "energy",
}


def plain_nuts(graph: FlatGraph, key: jax.Array, plan: Plan) -> Samples:
    run, chains, draws = graph.derived(_sampler), plan.chains, plan.draws
    runs = [run(each, plan) for each in jax.random.split(key, chains)]
    sites, extras = jax.tree.map(lambda *each: np.stack(each), *runs)
    values = np.tile(graph.prior_mean, (chains, draws, 1, 1))
    for name, rows, _ in prior_sites(graph):
        drawn = sites[name].reshape(chains, draws, len(rows), -1)
        values[:, :, rows, : drawn.shape[-1]] = drawn
    stats = {ours: extras[theirs] for theirs, ours in _STATS.items()}
    return Samples(values, stats | {"lp": -stats["lp"]})


def _sampler(graph: FlatGraph) -> Callable[..., Any]:
    model = model_of(graph, name_each=False)

    @functools.partial(jax.jit, static_argnums=1)
    def run(key: jax.Array, plan: Plan) -> Any:
        kernel = infer.NUTS(
            model,
            target_accept_prob=plan.acceptance,
            max_tree_depth=plan.length,
            init_strategy=infer.init_to_sample,
        )
        mcmc = infer.MCMC(
            kernel, num_warmup=plan.warmup, num_samples=plan.draws, progress_bar=False
        )
        mcmc.run(key, extra_fields=tuple(_STATS))
        return mcmc.get_samples(), mcmc.get_extra_fields()

    return run
