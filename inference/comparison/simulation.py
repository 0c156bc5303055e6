"""Data sets drawn from a graph's own priors and noises."""

from collections.abc import Callable

import jax
import numpy as np

from fgraph.errors import ModelError
from fgraph.flat import FlatGraph
from fgraph.graph import FactorGraph
from fgraph.inference.comparison.truth import Truth
from fgraph.numerics.precision import in_float64
from fgraph.simulation import adds_its_noise, draw_prior, draw_values, draw_variables

Simulator = Callable[[int], tuple[FactorGraph, Truth]]


def flattened(graph: FactorGraph, caller: str) -> FlatGraph:
    if not isinstance(graph, FactorGraph):
        hint = "; call its graph() method first" if hasattr(graph, "graph") else ""
        raise ModelError(f"{caller} needs a FactorGraph, not a {type(graph).__name__}{hint}")
    if not graph.flatten().free.any():
        raise ModelError("the graph has no variables")
    return graph.flatten()


def require_seed(seed: object) -> None:
    if not isinstance(seed, int | np.integer):
        raise ModelError(f"the seed must be a whole number, not {seed!r}")


def factor_obstacle(flat: FlatGraph) -> str | None:
    """The first factor whose value cannot be drawn, and why."""
    for index, group in enumerate(flat.arrays.factors):
        if group.kind.is_bare_potential:
            return f"{flat.describe(index)} is a log potential, which does not say how data arise"
        if group.kind.is_prior:
            continue
        if not _can_draw(draw_values, group, flat.prior_mean):
            if group.kind.likelihood:
                return (
                    f"the likelihood of {flat.describe(index)} has no `sample` method, or is "
                    "censored at limits that it does not state"
                )
            return f"the noise of {flat.describe(index)} has no `sample` method"
        if group.kind.residual and not adds_its_noise(group, flat.prior_mean):
            return f"the residual of {flat.describe(index)} is not a difference"
    return None


def _prior_obstacle(flat: FlatGraph) -> str | None:
    for group in flat.arrays.priors:
        first = jax.tree.map(lambda leaf: np.asarray(leaf)[0], group)
        if not _can_draw(draw_prior, first):
            return f"the prior of {flat.names[int(first.variables)]!r} cannot be drawn from"
    return None


def _can_draw(draw: Callable[..., jax.Array], *arguments: object) -> bool:
    try:
        jax.eval_shape(draw, *arguments, jax.random.key(0))
    except NotImplementedError:
        return False
    return True


@in_float64
def simulator_of(graph: FactorGraph) -> Simulator:
    """Draws the variables, and gives the graph new values. Every run shares its compiled code."""
    flat = flattened(graph, "check_calibration")
    if obstacle := factor_obstacle(flat) or _prior_obstacle(flat):
        raise ModelError(
            f"cannot simulate this graph: {obstacle}. In its place, pass a function that takes a "
            "seed and returns a simulated graph with its true values"
        )

    @in_float64
    def simulate(seed: int) -> tuple[FactorGraph, Truth]:
        table, values = jax.device_get(_draw(flat, seed))
        if not all(np.isfinite(each).all() for each in values):
            flat.require_numbers(table)
        rows = np.flatnonzero(flat.free)
        truth = {flat.names[row]: table[row, flat.unknown[row]] for row in rows}
        return graph.with_values(values), truth

    return simulate


def _draw(flat: FlatGraph, seed: int) -> tuple[jax.Array, list[jax.Array]]:
    arrays = flat.arrays
    first, *keys = jax.random.split(jax.random.key(seed), 1 + len(arrays.factors))
    table = draw_variables(flat, first)
    return table, [draw_values(group, table, keys[at]) for at, group in enumerate(arrays.factors)]
