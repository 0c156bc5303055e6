"""The driver and the registry, with a backend that a user might write."""

from dataclasses import dataclass

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from fgraph import FactorGraph, InferenceError, LearnedNoise, ModelError, UnsupportedError
from fgraph.inference import GBP, PLBP, SPBP, Backend, Beliefs, infer, methods, registry
from fgraph.inference.driver import randomness


@dataclass(frozen=True, kw_only=True)
class Halving(Backend):
    """Halves the prior means in each step."""

    name = "halving"
    factor: float = 0.5

    def init(self, graph, key):
        return graph.prior_mean

    def step(self, graph, state):
        return state * self.factor, np.abs(state * (1 - self.factor)).max(axis=1)

    def finish(self, graph, state):
        return Beliefs(state, graph.prior_cov)


@pytest.fixture
def graph():
    graph = FactorGraph()
    graph.constant("far", 1e6)
    graph.variable("x", dist.Normal(1.0, 1.0))
    graph.variable("y", dist.Normal(0.0, 1.0))
    return graph


def test_a_users_backend_runs_by_name(graph, monkeypatch):
    monkeypatch.setattr(registry, "_BACKENDS", dict(registry._BACKENDS))
    registry.register(Halving)
    calls = []
    posterior = infer(graph, "halving", history=True, progress=lambda *call: calls.append(call))
    assert "halving" in methods() and posterior.diagnostics.converged
    assert calls == [(done, 20) for done in range(1, 8)]
    np.testing.assert_allclose(posterior.history.means[:, 0, 0], 0.5 ** np.arange(1, 8))


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ModelError, match="built-in"):
        registry.register(type("Impostor", (Halving,), {"name": "plbp"}))


def test_only_what_still_moves_is_named(graph):
    diagnostics = infer(graph, Halving(iterations=2)).diagnostics
    assert not diagnostics.converged and diagnostics["unsettled"] == ["x"]


def test_a_tolerance_of_zero_takes_every_step(graph):
    diagnostics = infer(graph, Halving(tolerance=0)).diagnostics
    assert diagnostics.iterations == 20 and diagnostics.converged


def test_a_breakdown_is_an_error(graph):
    with pytest.raises(InferenceError, match="halving broke down at 'x'"):
        infer(graph, Halving(factor=np.nan))


def test_a_refusal_names_the_factor_and_who_can(graph):
    noise = LearnedNoise(lambda y: dist.Normal(y, 1.0), "y")
    graph.observe(lambda x: x, "x", value=1.0, noise=noise, name="reading")
    with pytest.raises(UnsupportedError, match=r"plbp cannot treat .*reading\(x\).*mcmc"):
        infer(graph, "plbp")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda graph: infer(graph, "plpb"), "Did you mean 'plbp'"),
        (lambda graph: infer(graph, Halving(), seed=0.5), "seed"),
        (lambda graph: infer(FactorGraph(), "plbp"), "no variables"),
        (lambda graph: infer({}, "plbp"), "needs a FactorGraph"),
        (lambda graph: PLBP(rule="simpson"), "rule must be one of"),
        (lambda graph: PLBP(sweeps=0), "sweeps must be"),
        (lambda graph: GBP(damping=1.0), "damping must be"),
        (lambda graph: SPBP(schedule="flood"), "schedule must be"),
    ],
)
def test_mistakes_are_named(graph, mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake(graph)


@pytest.mark.parametrize("seed", [0, 7, -1, 2**40 + 3, -(2**63), 2**63 - 1])
def test_a_seed_gives_the_key_that_jax_makes_of_it(seed):
    with jax.enable_x64():
        assert randomness(seed)[0] == jax.random.key(seed)
