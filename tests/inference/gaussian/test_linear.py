"""Linear-Gaussian graphs, where the answer has a closed form."""

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph import FactorGraph
from fgraph.inference import GBP, PLBP, SPBP, infer

PASSING = ["gbp", "plbp", "spbp"]


class Linear:
    """A graph, and beside it the dense information form of the same model."""

    def __init__(self, sizes, seed):
        self.rng, self.graph, self.sizes = np.random.default_rng(seed), FactorGraph(), sizes
        self.places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        mean, sd = self.rng.normal(0, 3, sum(sizes)), self.rng.uniform(1, 3, sum(sizes))
        self.precision, self.pull = np.diag(sd**-2), mean / sd**2
        self.x = [
            self.graph.variable(f"x{k}", dist.Normal(mean[place], sd[place]))
            for k, place in enumerate(self.places)
        ]

    def observe(self, ends, rows, sd=1.0):
        slopes = [self.rng.normal(size=(rows, self.sizes[end])) for end in ends]
        value, count = self.rng.normal(size=rows), len(ends)
        cov = sd**2 * (np.eye(rows) + 0.5)
        self.graph.observe(
            lambda *args: sum(a @ x for x, a in zip(args[:count], args[count:], strict=True)),
            *(self.x[end] for end in ends),
            value=value,
            noise=dist.MultivariateNormal(np.full(rows, 0.5), cov),
            data=slopes,
        )
        weighted = np.hstack(slopes).T @ np.linalg.inv(cov)
        self._add(ends, weighted @ np.hstack(slopes), weighted @ (value - 0.5))

    def tie(self, first, second):
        def potential(a, b):
            return a[0] - (a[0] - 2 * b[0]) ** 2 / 2

        self.graph.factor(potential, self.x[first], self.x[second])
        slope = np.zeros(self.sizes[first] + self.sizes[second])
        slope[0], slope[self.sizes[first]] = 1, -2
        self._add([first, second], np.outer(slope, slope), np.eye(len(slope))[0])

    def _add(self, ends, precision, pull):
        at = np.concatenate([self.places[end] for end in ends])
        self.precision[np.ix_(at, at)] += precision
        self.pull[at] += pull

    def check(self, posterior, covs=True):
        mean, cov = np.linalg.solve(self.precision, self.pull), np.linalg.inv(self.precision)
        assert posterior.diagnostics.converged and not posterior.diagnostics.approximations
        for x, at in zip(self.x, self.places, strict=True):
            np.testing.assert_allclose(posterior.mean(x), mean[at], atol=1e-8, rtol=0)
            if covs:
                np.testing.assert_allclose(posterior.cov(x), cov[np.ix_(at, at)], atol=1e-8, rtol=0)


@pytest.mark.parametrize("method", ["plbp", "spbp", "laplace"])
def test_a_tree_of_mixed_sizes_and_factors_is_exact(method):
    model = Linear([2, 1, 2, 1, 2], seed=0)
    model.observe([0, 1, 2], rows=1)
    model.observe([2, 3], rows=2)
    model.tie(3, 4)
    model.check(infer(model.graph, method))


@pytest.mark.parametrize("method", PASSING)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), count=st.integers(2, 12), sd=st.sampled_from([0.01, 1.0, 30.0]))
def test_any_tree_is_exact(method, seed, count, sd):
    model = Linear([2] * count, seed)
    for child in range(1, count):
        model.observe([model.rng.integers(child), child], rows=1, sd=sd)
    model.check(infer(model.graph, method))


def loopy():
    model = Linear([2] * 6, seed=1)
    for pair in [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 2), (1, 4)]:
        model.observe(pair, rows=1)
    return model


@pytest.mark.parametrize("method", PASSING)
def test_the_means_are_exact_on_loops(method):
    model = loopy()
    model.check(infer(model.graph, method), covs=False)


def test_laplace_is_exact_on_loops():
    model = loopy()
    model.check(infer(model.graph, "laplace"))


def test_damping_slows_the_way_to_the_same_answer():
    graph = loopy().graph
    plain, damped = infer(graph, PLBP(sweeps=1)), infer(graph, GBP(sweeps=1, damping=0.8))
    assert damped.diagnostics.iterations > 2 * plain.diagnostics.iterations
    np.testing.assert_allclose(damped.means, plain.means, atol=1e-8)


@pytest.mark.parametrize(("method", "sweeps"), [(PLBP, 3), (SPBP, 1)])
def test_traffic_is_a_gaussian_to_each_neighbour_in_each_sweep(method, sweeps):
    traffic = infer(loopy().graph, method(iterations=4, tolerance=0)).diagnostics["traffic"]
    messages = 4 * sweeps * 2 * 8 / 6
    wanted = {"messages": messages, "scalars": 5 * messages, "bytes": 20 * messages}
    assert traffic == pytest.approx(wanted | {"packets": messages})


@pytest.mark.parametrize("method", [GBP, PLBP, SPBP])
def test_a_run_cut_short_says_so(method):
    diagnostics = infer(loopy().graph, method(iterations=2)).diagnostics
    assert not diagnostics.converged and not diagnostics.trusted
    assert "did not converge" in diagnostics.warnings[0] and "'x0'" in diagnostics.warnings[0]
