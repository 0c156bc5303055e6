"""A declaration takes a function as it computes at that moment."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import FactorGraph, FGraphWarning, LearnedNoise, Measurement, ModelError

UNIT = dist.Normal(0.0, 1.0)
BIAS = 0.0


def by_closure():
    bias = 0.0

    def change(to):
        nonlocal bias
        bias = to

    return (lambda x: x + bias), change


def by_helpers_global():
    def helper():
        return BIAS

    return (lambda x: x + helper()), lambda to: globals().update(BIAS=to)


def by_attribute():
    class Sensor:
        bias = 0.0

        def __call__(self, x):
            return x + self.bias

    sensor = Sensor()
    return sensor, functools.partial(setattr, sensor, "bias")


def by_array():
    biases = np.zeros(3)
    return (lambda x: jnp.mean(x + biases)), biases.fill


def by_array_in_a_branch():
    biases = np.zeros(3)
    return (lambda x: jax.lax.cond(x < 9, lambda: jnp.mean(x + biases), lambda: x)), biases.fill


@pytest.mark.parametrize("wrap", [lambda same: same, Measurement, jax.jit])
@pytest.mark.parametrize(
    "reader", [by_closure, by_helpers_global, by_attribute, by_array, by_array_in_a_branch]
)
def test_each_declaration_reads_the_value_of_its_moment(reader, wrap):
    function, change = reader()
    function, graph, biases = wrap(function), FactorGraph(), np.array([1.0, 4.0, -2.0])
    x = graph.variable("x", UNIT)
    for bias in biases.tolist():
        change(bias)
        graph.observe(function, x, value=0.0, noise=UNIT)
    change(100.0)
    assert graph.log_density({x: 0.5}) == pytest.approx(
        stats.norm.logpdf([0.5, *biases + 0.5]).sum()
    )
    assert len(graph.flatten().arrays.factors) == 1


def test_potentials_and_learned_noises_do_too():
    graph, now = FactorGraph(), SimpleNamespace()
    x = graph.variable("x", dist.Uniform(1.0, 2.0))
    noise = LearnedNoise(lambda x: dist.Normal(0.0, now.gain * x), x)

    def potential(x):
        return now.gain * x

    for now.gain in (1.0, 3.0):
        graph.factor(potential, x)
        graph.observe(jnp.negative, x, value=0.0, noise=noise)
    expected = 4 * 1.5 + stats.norm.logpdf(1.5, 0, [1.5, 4.5]).sum()
    assert graph.log_density({x: 1.5}) == pytest.approx(expected)


def test_a_residual_is_not_served_by_the_code_of_an_earlier_graph():
    now = SimpleNamespace()
    phase = Measurement(lambda x: x, residual=lambda value, x: (value - x) % now.period)
    for now.period in (4.0, 5.0):
        graph = FactorGraph()
        graph.observe(phase, graph.variable("x", UNIT), value=6.0, noise=UNIT)
        expected = stats.norm.logpdf([0.0, 6.0 - now.period]).sum()
        assert graph.log_density({"x": 0.0}) == pytest.approx(expected)


def test_an_implied_distance_keeps_the_value_of_its_declaration():
    now, graph = SimpleNamespace(speed=2.0), FactorGraph()
    delay = Measurement(
        lambda a, b, wait: jnp.linalg.norm(a - b) / now.speed + wait,
        implied_distance=lambda time, wait: (time - wait) * now.speed,
    )
    a, b = graph.variables("p", UNIT.expand([2, 2]))
    graph.observe(delay, a, b, data=[1.0], value=4.0, noise=UNIT)
    now.speed = 7.0
    with jax.enable_x64():
        row = jax.tree.map(lambda leaf: leaf[0], graph.flatten().arrays.factors[0])
        assert row.implied_distance(jnp.asarray(4.0), [jnp.zeros(2)] * 2) == 6.0


def test_equal_functions_made_anew_share_compiled_code():
    traces = []

    @jax.jit
    def count(arrays):
        traces.append(arrays)

    for links in (5, 6):
        graph = FactorGraph()
        x = graph.variable("x", UNIT)
        for k in range(links):
            turn = Measurement(lambda x, k=k: x + float(k), residual=lambda a, b: jnp.sin(a - b))
            graph.observe(turn, x, value=0.0, noise=UNIT)
        with jax.enable_x64():
            count(graph.flatten().arrays)
    assert len(traces) == 1


def test_a_residual_that_fails_is_named():
    graph = FactorGraph()
    broken = Measurement(jnp.sin, residual=lambda value: value)
    with pytest.raises(ModelError, match=r"the residual of factor sin\(x\) fails"):
        graph.observe(broken, graph.variable("x", UNIT), value=0.0, noise=UNIT)


def test_a_captured_float32_coordinate_is_warned_about():
    graph, mast = FactorGraph(), jnp.array([412345.67, 5572094.12])
    x = graph.variable("x", UNIT.expand([2]))
    with pytest.warns(FGraphWarning, match="an array that factor .* reads is float32"):
        graph.factor(lambda x: -jnp.linalg.norm(x - mast), x)
