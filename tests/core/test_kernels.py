from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.kernels import one_kernel
from fgraph.numerics.precision import in_float64
from fgraph.numerics.sobol import sobol


@partial(quick_jit, static_argnums=0)
@one_kernel
def iterated(step, matrix, unused, empty):
    return jax.lax.fori_loop(0, 3, lambda _, x: step(x) + empty.sum(), matrix), unused[0]


TABLE = np.linspace(0, 1, 2000)
STEPS = {
    "table": lambda x: (1 / (1 + (x[..., None] - TABLE) ** 2)).mean(axis=-1),
    "product": lambda x: x @ x.T / (x**2).sum(axis=1),
    "lapack": lambda x: x.__array_namespace__().linalg.inv(x),
    "sort": lambda x: x.__array_namespace__().sort(x.T, axis=0),
}


# The large one is where XLA would turn to a library or to threads.
@pytest.mark.parametrize(("name", "size"), [("product", 300), *((name, 5) for name in STEPS)])
@in_float64
def test_a_loop_gives_what_numpy_does(name, size):
    step, matrix = STEPS[name], np.random.default_rng(0).normal(size=(size, size))
    found, passed = iterated(step, matrix, (2.0, np.ones(3), None), jnp.zeros((2, 0)))
    np.testing.assert_allclose(found, step(step(step(matrix))), rtol=1e-7, atol=1e-12)
    assert passed == 2.0


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_sobol_points_are_as_even_as_scipys(dim):
    points = sobol(dim, 256, np.random.default_rng(0))
    assert (np.arange(256) == np.sort(points * 256, axis=0).astype(int).T).all()
    assert qmc.discrepancy(points) < 1.5 * qmc.discrepancy(qmc.Sobol(dim, seed=1).random(256))
