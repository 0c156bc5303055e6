import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fgraph.numerics.kernels import kernel_jit
from fgraph.numerics.precision import in_float64


@kernel_jit
def iterated(step, matrix, unused, empty):
    return jax.lax.fori_loop(0, 3, lambda _, x: step(x) + empty.sum(), matrix), unused[0]


STEPS = {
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
