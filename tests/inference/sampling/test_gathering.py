import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph.inference.sampling.gathering import gathered, rearranged, stages_of

ROWS, SIZES = 16, (1, 2, 2)


@jax.jit
def pulled_back(table, reads, stages, weights):
    return jax.vjp(lambda at: gathered(SIZES, at, reads, stages), table)[1](weights)[0]


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32), crowding=st.sampled_from([0.05, 1.0, 50.0]))
def test_the_gradient_sums_every_read_of_a_free_row(seed, crowding):
    rng = np.random.default_rng(seed)
    free, shares = rng.random(ROWS) < 0.7, rng.dirichlet(np.full(ROWS, crowding))
    reads = [rng.choice(ROWS, 100, p=shares) for _ in SIZES]
    counted = [np.where(rng.random(100) < 0.9, rows, -1) for rows in reads]
    weights = [rng.integers(-9, 9, (100, size, 3)).astype(np.float32) for size in SIZES]
    expected = np.zeros((ROWS + 1, 2, 3), np.float32)
    for rows, size, each in zip(counted, SIZES, weights, strict=True):
        np.add.at(expected[:, :size], rows, each)
    found = pulled_back(expected[:-1], reads, stages_of(counted, SIZES, free), weights)
    assert np.array_equal(found, expected[:-1] * free[:, None, None])


def test_rearranging_has_the_gradient_of_indexing():
    table, rows, places = (
        np.arange(4.0)[:, None, None],
        np.array([2, 0, -1]),
        np.array([1, -1, 0, -1]),
    )
    weights = np.array([5.0, 7.0, 9.0])[:, None, None]
    value, gradient = jax.value_and_grad(lambda x: (rearranged(x, rows, places) * weights).sum())(
        table
    )
    assert value == pytest.approx(10.0)
    assert gradient.ravel().tolist() == [7.0, 0.0, 5.0, 0.0]
