import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph import FactorGraph
from fgraph.inference.sampling import jumps
from fgraph.inference.sampling.blocks import BATCHES, batches
from fgraph.inference.sampling.mixing import split_rhat
from fgraph.inference.sampling.target import target
from fgraph.inference.sampling.whitening import whitening
from fgraph.models import cooperative_scenario

propose = jax.jit(jumps._proposal, static_argnums=1)
gain = jax.jit(jumps._gain)


@pytest.fixture(scope="module")
def network():
    scenario = cooperative_scenario(3, nlos_share=0.3)
    flat = scenario.graph(radio_range=20.0).flatten()
    table = flat.prior_mean.copy()
    table[: len(flat.names)] = scenario.truth.set_index("id").loc[flat.names]
    return flat, table


@given(st.integers(0, BATCHES - 1), st.integers(0, 10**6))
@settings(max_examples=20)
def test_mirroring_undoes_itself_and_each_blocks_gain_is_the_joint_densitys(network, number, seed):
    flat, table = network
    with jax.enable_x64():
        every = flat.derived(batches)
        batch = jax.tree.map(lambda each: np.asarray(each)[number], every)
        uniforms = np.random.default_rng(seed).random((*jumps.uniforms_shape(every, 2), 1))[1:]
        uniforms[0] = 0.3 + 0.7 * uniforms[0]  # no steps
        here = table[:, :, None]
        there = propose(batch, 2, here, 0 * here, uniforms)
        assert np.asarray(propose(batch, 2, there, 0 * here, uniforms)) == pytest.approx(
            here, abs=1e-6
        )
        gains = np.asarray(gain(flat.derived(target), batch, here, there, np.ones(1)))[:, 0]
        moved = np.where(np.isfinite(gains)[batch.block_of, None], there[:, :, 0], table)
        joint = jax.jit(type(flat.arrays).log_density)
        exact = joint(flat.arrays, moved) - joint(flat.arrays, table)
    blocks = gains[:-1]  # the last is padding
    assert blocks[np.isfinite(blocks)].sum() == pytest.approx(float(exact), rel=1e-9, abs=1e-6)


def test_the_written_out_gradient_is_the_joint_densitys(network):
    flat, table = network
    with jax.enable_x64():
        ours = jax.jit(jax.grad(lambda at, own: own.potential(at[:, :, None], 1.0)[0]))
        theirs = jax.jit(jax.grad(lambda at, arrays: -arrays.log_density(at)))
        found, exact = ours(table, flat.derived(target)), theirs(table, flat.arrays)
    assert np.asarray(found) == pytest.approx(np.asarray(exact) * flat.unknown, abs=1e-8)


@pytest.mark.parametrize("start", [None, 2.0])
def test_a_graph_that_may_have_modes_is_whitened_only_from_a_given_start(start):
    graph = FactorGraph()
    x, y = (graph.variable(name, dist.Normal(0.0, 3.0), start=start) for name in "xy")
    graph.observe(lambda x: x**2, x, value=4.0, noise=dist.Normal(0.0, 0.1))
    graph.observe(lambda x, y: x - y, x, y, value=0.0, noise=dist.Normal(0.0, 0.01))
    with jax.enable_x64():
        found = whitening(graph.flatten())
    if start is None:
        assert found is None
    else:
        root = np.asarray(found.root)[:2, :2]
        precision = np.eye(2) / 9 + np.diag([1600, 0]) + 1e4 * np.array([[1, -1], [-1, 1]])
        assert root.T @ precision @ root == pytest.approx(np.eye(2), abs=1e-8)


def test_split_rhat_sees_a_stray_chain_and_a_drift():
    values = np.random.default_rng(0).normal(size=(4, 400, 3, 1))
    values[0, :, 1] += 2
    values[:, :, 2, 0] += np.linspace(0, 4, 400)
    settled, stray, drifting = split_rhat(values)
    assert settled < 1.01
    assert min(stray, drifting) > 1.2
