import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

from fgraph import FactorGraph, ModelError
from fgraph.models import bearing, biased_distance, distance, relative_position, rss, tdoa
from fgraph.models.measurements import slant_distance, slant_rss

UNIT = dist.Normal(0.0, 1.0)
# Each with the number of positions that it takes, and its other arguments.
RADIAL = [
    (distance, 2, ()),
    (biased_distance, 2, (0.3, 1.07)),
    (rss, 2, (-40.0, 2.3)),
    (slant_distance, 2, (1.5,)),
    (slant_rss, 2, (-40.0, 2.3, 1.5)),
]
ALL = [*RADIAL, (bearing, 2, ()), (tdoa, 3, ()), (relative_position, 2, ())]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_values_match_their_definitions():
    a, b, c = np.array([1.0, 1.0]), np.array([4.0, 5.0]), np.array([1.0, 3.0])
    assert distance(a, b) == 5
    assert biased_distance(a, b, 0.5, 2.0) == 10.5
    assert slant_distance(a, b, 12.0) == 13
    assert rss(a, b, -40.0, 2.0) == pytest.approx(-40 - 20 * np.log10(5))
    assert tdoa(a, b, c) == 3
    assert bearing(a, c) == pytest.approx(np.pi / 2)
    np.testing.assert_array_equal(relative_position(a, b), [3, 4])
    np.testing.assert_allclose(
        bearing(np.zeros(3), np.array([-1, 1, 2**0.5])), np.radians([135, 45])
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("function", "count", "rest"), ALL)
def test_jacobians_match_differences_and_are_finite_where_nodes_coincide(
    function, count, rest, dim
):
    def of_vector(vector):
        positions = vector[: count * dim].reshape(count, dim)
        return function(*positions, *vector[count * dim :]).ravel()

    value, jacobian = jax.jit(of_vector), jax.jit(jax.jacrev(of_vector))
    for positions in np.random.default_rng(0).normal(0, 5, (5, count * dim)):
        point = np.append(positions, rest)
        numerical = optimize.approx_fprime(point, lambda at: np.asarray(value(at)))
        np.testing.assert_allclose(jacobian(point), np.atleast_2d(numerical), atol=1e-5)
    together = np.append(np.ones(count * dim), rest)
    assert np.isfinite(value(together)).all()
    assert np.isfinite(jacobian(together)).all()


@pytest.mark.parametrize(("function", "count", "rest"), RADIAL)
def test_the_implied_distance_inverts_the_function(function, count, rest):
    predicted = function(np.zeros(2), np.array([3.0, 4.0]), *rest)
    assert function.implied_distance(predicted, *rest) == pytest.approx(5)


def test_a_bearings_residual_wraps():
    graph = FactorGraph()
    origin, x = graph.constant("origin", [0, 0]), graph.variable("x", UNIT.expand([2]))
    graph.observe(bearing, origin, x, value=np.radians(179), noise=dist.Normal(0.0, np.radians(1)))
    point = np.cos(np.radians(-179)), np.sin(np.radians(-179))
    expected = stats.norm.logpdf(point).sum() + stats.norm.logpdf(np.radians(2), 0, np.radians(1))
    assert graph.log_density({x: point}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "shapes", "message"),
    [
        (distance, [(2,), (3,)], r"distance\(a, b\) fails"),
        (bearing, [(1,), (1,)], r"bearing\(a, b\) fails.*2 or 3"),
        (bearing, [(4,), (4,)], r"bearing\(a, b\) fails.*2 or 3"),
    ],
)
def test_positions_of_the_wrong_shape_are_named(function, shapes, message):
    graph = FactorGraph()
    a, b = (
        graph.variable(name, UNIT.expand(shape)) for name, shape in zip("ab", shapes, strict=True)
    )
    with pytest.raises(ModelError, match=message):
        graph.observe(function, a, b, value=1.0, noise=UNIT)
