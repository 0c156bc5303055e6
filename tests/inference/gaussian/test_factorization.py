"""The sparse Cholesky factor against dense algebra, and what large graphs do with it."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, sparse, spatial

from fgraph import FactorGraph
from fgraph.inference import Laplace, infer
from fgraph.inference.gaussian import laplace
from fgraph.inference.linear import factorization
from fgraph.inference.linear.cholesky import Cholesky
from fgraph.inference.linear.elimination import Elimination, widest_level
from fgraph.inference.linear.system import normal_equations, structure
from fgraph.inference.sampling.patches import PatchedBP
from fgraph.models import cooperative_scenario, distance


def pairs_of(shape, count, rng):
    chain = np.column_stack([np.arange(count - 1), np.arange(1, count)])
    if shape == "plane":
        return spatial.KDTree(rng.random((count, 2))).query_pairs(0.1, output_type="ndarray")
    return {
        "chain": chain,
        "pieces": chain[::3],
        "hub": np.vstack([chain[::2], chain * [0, 1]]),
        "tangle": rng.integers(count, size=(3 * count, 2)),
        "clique": np.argwhere(np.tri(count, k=-1)),
    }[shape]


def precision_of(shape, count):
    """A matrix over variables of one to three unknowns, and their sizes."""
    rng = np.random.default_rng(0)
    sizes, linked = rng.integers(1, 4, count), np.eye(count)
    linked[tuple(rng.permutation(count)[pairs_of(shape, count, rng)].T)] = 1
    owner = np.arange(count).repeat(sizes)
    matrix = linked[np.ix_(owner, owner)] * rng.normal(size=(len(owner),) * 2)
    matrix += matrix.T
    return matrix + np.diag(np.abs(matrix).sum(axis=1) + 0.1), sizes


@pytest.mark.parametrize("count", [1, 20, 400])
@pytest.mark.parametrize("shape", ["chain", "pieces", "hub", "plane", "tangle", "clique"])
def test_solutions_and_marginals_match_a_dense_inverse(shape, count):
    dense, sizes = precision_of(shape, count)
    scale = 10 ** np.random.default_rng(1).uniform(-3, 3, len(dense))
    matrix = sparse.csr_array(dense * np.outer(scale, scale))
    factor = Cholesky(Elimination(matrix, sizes), matrix, damping=0.5)
    inverse = np.linalg.inv(dense + 0.5 * np.diag(dense.diagonal()))
    np.testing.assert_allclose(factor.solve(scale) * scale, inverse.sum(axis=1), atol=1e-10)
    owner = np.arange(count).repeat(sizes)
    first, second = np.nonzero(owner[:, None] == owner)
    found = factor.inverse_entries(first, second) * scale[first] * scale[second]
    np.testing.assert_allclose(found, inverse[first, second], atol=1e-10)


@pytest.mark.parametrize(("entry", "is_wide"), [(1.0, True), (2.0, False), (np.nan, False)])
def test_a_singular_matrix_is_wide_and_an_indefinite_one_has_no_answer(entry, is_wide):
    matrix, both = sparse.csr_array([[1.0, entry], [entry, 1.0]]), np.arange(2)
    found = Cholesky(Elimination(matrix, np.ones(2, int)), matrix).inverse_entries(both, both)
    assert (found > 1e10).all() if is_wide else np.isnan(found).all()


def test_a_tangle_is_predicted_to_cost_more_than_a_plane_with_more_links():
    (plane, sizes), (tangle, _) = (precision_of(shape, 600) for shape in ("plane", "tangle"))
    plane, tangle = sparse.csr_array(plane), sparse.csr_array(tangle)
    assert plane.nnz > tangle.nnz
    assert 3 * Elimination(plane, sizes).seconds < Elimination(tangle, sizes).seconds
    assert 3 * widest_level(plane, sizes) < widest_level(tangle, sizes)


def ring(count):
    graph, steps = FactorGraph(), np.arange(count)
    x = graph.variables("x", dist.Normal(np.zeros(count), 3.0))
    noise = dist.Normal(0.0, 1.0)
    graph.observe(lambda a, b: a - b, x, x[np.roll(steps, 1)], value=np.sin(steps), noise=noise)
    return graph


@pytest.mark.slow
def test_the_symbolic_work_is_kept_until_a_row_is_held():
    graph = ring(5)
    infer(graph, "laplace")
    flat = graph.flatten()
    kept = vars(flat.derived(structure)).copy()
    infer(graph, "laplace")
    assert all(kept.values()) and vars(flat.derived(structure)) == kept
    with jax.enable_x64():
        whole = normal_equations(flat, flat.prior_mean).precision.toarray()
        flat.unknown = flat.unknown & (np.arange(len(flat.free)) > 0)[:, None]
        part = normal_equations(flat, flat.prior_mean).precision
    found = factorization.marginal_covs(flat, part)[1:5, 0, 0]
    np.testing.assert_allclose(found, np.linalg.inv(whole[1:, 1:]).diagonal())


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["_MOST_SECONDS", "_MOST_BYTES"])
def test_auto_passes_messages_only_where_a_factor_costs_too_much(monkeypatch, limit):
    monkeypatch.setattr(factorization, "_SURELY_AFFORDABLE", 0)
    monkeypatch.setattr(factorization, "_SURELY_ORDERED", 0)
    exact = infer(ring(4))
    monkeypatch.setattr(factorization, limit, 0)
    assert infer(ring(4)).diagnostics["marginals"] == "exact"
    monkeypatch.setattr("fgraph.inference.auto._ALWAYS_FACTORIZED", 0)
    passed = infer(ring(4))
    assert exact.diagnostics["marginals"] == "exact"
    assert passed.diagnostics["marginals"] == "belief propagation"
    around = np.roll(np.eye(4), 1, axis=0)
    wanted = np.linalg.inv((2 + 1 / 9) * np.eye(4) - around - around.T).diagonal()
    np.testing.assert_allclose(exact.covs.ravel(), wanted)
    assert (passed.covs.ravel() < 0.9 * wanted).all()


@pytest.mark.slow
def test_a_network_too_large_to_sample_gets_exact_marginals(monkeypatch):
    graph = cooperative_scenario(seed=1, sigma=0.1, prior_sd=1.0).graph()
    wanted, found = infer(graph, "laplace"), infer(graph, PatchedBP())
    monkeypatch.setattr(factorization, "_SURELY_AFFORDABLE", 0)
    monkeypatch.setattr(factorization, "_MOST_SECONDS", 0)
    passed = infer(graph, PatchedBP())
    assert found.diagnostics["marginals"] == "exact"
    assert passed.diagnostics["marginals"] == "belief propagation"
    exact, narrow = (
        np.median(np.linalg.det(x.covs) / np.linalg.det(wanted.covs)) for x in (found, passed)
    )
    assert exact == pytest.approx(1, abs=0.02) and narrow < 0.9


@pytest.mark.slow
def test_the_way_for_large_graphs_reaches_the_least_squares(monkeypatch):
    """A strip with anchors at one end, which bends as a whole."""
    rng, graph = np.random.default_rng(0), FactorGraph()
    truth = np.argwhere(np.ones((40, 3))) + rng.normal(0, 0.15, (120, 2))
    a, b = spatial.KDTree(truth).query_pairs(1.9, output_type="ndarray").T
    sds = np.where(np.arange(120) < 3, 0.01, 0.3)[:, None]
    means = truth + 0.3 * sds * rng.normal(size=truth.shape)
    ranges = np.linalg.norm(truth[a] - truth[b], axis=1) + rng.normal(0, 0.03, len(a))
    x = graph.variables("x", dist.Normal(means, sds * np.ones(2)))
    graph.observe(distance, x[a], x[b], value=ranges, noise=dist.Normal(0.0, 0.03))

    def residuals(flat):
        at = flat.reshape(-1, 2)
        return np.append(
            (np.linalg.norm(at[a] - at[b], axis=1) - ranges) / 0.03, (at - means) / sds
        )

    fit = optimize.least_squares(residuals, means.ravel(), method="lm", xtol=1e-12, ftol=1e-12)
    monkeypatch.setattr(laplace, "_LARGE", 0)
    monkeypatch.setattr(factorization, "_LEAST_FOR_FRONTS", 0)
    found = infer(graph, Laplace(widen=False))
    wanted = np.linalg.inv(fit.jac.T @ fit.jac).diagonal()
    assert found.diagnostics.converged
    assert (np.abs(found.means.ravel() - fit.x) < 0.01 * np.sqrt(wanted)).all()
    np.testing.assert_allclose(np.einsum("nii->ni", found.covs).ravel(), wanted, rtol=0.01)
