"""The starting layout, second places and folds."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph.inference.geometry import folds, resection
from fgraph.inference.geometry.folds import find_folds
from fgraph.inference.geometry.layout import layout
from fgraph.inference.geometry.links import link_graph
from fgraph.inference.ordering import places_in, stable_order
from fgraph.models import cooperative_scenario
from tests.inference.gaussian.test_hard_cases import traces


def laid_out(scenario):
    """The links, the layout and the truth, by row."""
    with jax.enable_x64():
        flat = scenario.graph().flatten()
        links, truth = flat.derived(link_graph), flat.prior_mean.copy()
        truth[: len(flat.names)] = scenario.truth.set_index("id").loc[flat.names]
        return links, layout(flat), truth


@pytest.mark.parametrize(("tiles", "anchors"), [(1, 13), (7, 637), (7, 6)])
def test_the_layout_needs_no_guess_at_any_size(tiles, anchors):
    scenario = cooperative_scenario(1, tiles=tiles)
    kept = scenario.anchors.sample(anchors, random_state=0)
    links, found, truth = laid_out(dataclasses.replace(scenario, anchors=kept))
    errors = np.linalg.norm(found - truth, axis=1)[links.movable]
    assert np.mean(errors < 1) >= 0.98 and np.mean(errors > 5) < 0.003


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), sigma=st.sampled_from([0.25, 1.0]))
def test_screening_misses_no_plausible_second_place(seed, sigma):
    links, at, _ = laid_out(cooperative_scenario(seed, sigma=sigma, radio_range=18.0))
    covs = links.movable[:, None, None] * sigma**2 / 4 * np.eye(2)
    screened = resection.resected(links, at, covs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resection, "_FLAT", -1.0)
        every = resection.resected(links, at, covs)
    worst = every.costs.max(axis=0)
    two = (np.ptp(every.costs, axis=0) < 5) & (every.between > worst + 1)
    np.testing.assert_allclose(screened.positions[:, two], every.positions[:, two])
    assert (screened.positions == at).all(axis=(0, 2))[links.movable].mean() > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "reach"), [(2, np.inf), (2, 12.0), (3, np.inf)])
def test_the_compiled_search_finds_the_same_places(dim, reach, monkeypatch):
    links, at, _ = laid_out(cooperative_scenario(2))
    rng = np.random.default_rng(0)
    at = np.column_stack([at, rng.normal(0, 0.3, len(at))])[:, :dim]
    tables = {"mean": at + 1, "variance": np.full(at.shape, 100.0)}
    links = dataclasses.replace(links, **tables, low=at - reach, high=at + reach)
    links = links.among(np.argsort(at[:, 0] + 1e6 * ~links.points)[:25])
    at, roots = links.mean - 1, rng.normal(0, 0.3, (25, dim, dim))
    plain = resection.resected(links, at, roots @ roots.mT)
    assert np.ptp(plain.positions, axis=0).max() > 1
    monkeypatch.setattr(resection, "_MID_SIZED", [25])
    resection._compile(dim, links.is_bounded)
    sizes, run = [], resection._compiled
    monkeypatch.setattr(resection, "_compiled", lambda *x: sizes.append(x[2].shape) or run(*x))
    with traces() as seen:
        compiled = resection.resected(links, at, roots @ roots.mT, compiled=True)
    assert not seen and sizes == [(dim, resection._COMPILED_ROWS)]
    for found, expected in zip(compiled, plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_fold_about_two_nodes_keeps_every_distance():
    links, _, truth = laid_out(cooperative_scenario(2, radio_range=14.0))
    hinged = [fold for fold in find_folds(links) if len(fold.hinge) == 2]
    assert hinged

    def lengths(at):
        return np.linalg.norm(at[links.first] - at[links.second], axis=1)

    for fold in hinged:
        folded = truth.copy()
        folded[fold.group] = fold.mirrored(truth)
        assert np.abs(folded - truth).max() > 0.1
        np.testing.assert_allclose(lengths(folded), lengths(truth))


@given(st.lists(st.integers(0, 2**31 - 1), min_size=1))
def test_stable_order_is_a_stable_argsort(rows):
    order = stable_order(np.array(rows))
    np.testing.assert_array_equal(order, np.argsort(rows, kind="stable"))
    np.testing.assert_array_equal(order[places_in(order)], np.arange(len(rows)))


def test_a_group_grows_by_the_neighbour_that_brings_the_fewest_new_ones():
    links = laid_out(cooperative_scenario(2, radio_range=14.0))[0]

    def hinge(group):
        return {other for row in group for other in links.neighbours(row).tolist()} - group

    seeds, expected = np.flatnonzero(links.points).tolist()[::4], []
    for seed in seeds:
        group = {seed}
        while len(group) < 24 and (options := sorted(x for x in hinge(group) if links.movable[x])):
            group.add(min(options, key=lambda row, group=group: len(hinge(group | {row}))))
            expected += [tuple(sorted(group))] * (len(hinge(group)) <= 4)
    assert expected and list(folds._grown(links, seeds, 4)) == expected
