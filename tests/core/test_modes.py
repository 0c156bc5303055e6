import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph.modes import credible_level, credible_region, find_modes, have_modes, may_have_modes


def mixture(centres, weights, count=2000, seed=0, sd=0.1):
    rng = np.random.default_rng(seed)
    chosen = rng.choice(np.array(centres, dtype=float), count, p=weights)
    return rng.normal(chosen, sd)


@pytest.mark.parametrize(
    ("centres", "weights"),
    [
        ([[3, 4], [3, -4]], [0.6, 0.4]),
        ([[2, 4, 3], [2, 4, -3]], [0.95, 0.05]),
        ([[0], [1], [5]], [0.5, 0.3, 0.2]),
        ([[1, 1], [1, -1], [-1, 1], [-1, -1]], [0.4, 0.3, 0.2, 0.1]),
    ],
)
def test_a_mixtures_components_are_found(centres, weights):
    draws = mixture(centres, weights)
    modes = find_modes(draws)
    assert [mode.weight for mode in modes] == pytest.approx(weights, abs=0.03)
    np.testing.assert_allclose([mode.mean for mode in modes], centres, atol=0.03)
    for mode in modes:
        np.testing.assert_allclose(mode.cov, 0.01 * np.eye(len(centres[0])), atol=0.004)
    assert may_have_modes(draws[:, None])[0]


@pytest.mark.parametrize("count", [100, 4000])
@pytest.mark.parametrize("shape", ["normal", "heavy", "skewed", "flat", "point"])
def test_one_lump_is_one_mode(shape, count):
    for rng in map(np.random.default_rng, range(10)):
        draws = {
            "normal": rng.normal(size=(count, 2)),
            "heavy": rng.standard_t(2, (count, 2)),
            "skewed": rng.exponential(size=(count, 2)),
            "flat": rng.random((count, 2)),
            "point": np.ones((count, 2)),
        }[shape]
        assert len(find_modes(draws)) == 1


@pytest.mark.parametrize(("gap", "weight"), [(3.4, 0.5), (4.0, 0.3), (4.6, 0.15)])
def test_two_peaks_are_split_though_the_valley_is_not_empty(gap, weight):
    draws = mixture([[0, 0], [0, gap]], [1 - weight, weight], count=3000, sd=1.0)
    assert may_have_modes(draws[:, None])[0]
    assert [mode.mean[1] for mode in find_modes(draws)] in (
        pytest.approx([0, gap], abs=0.4),
        pytest.approx([gap, 0], abs=0.4),
    )


def test_a_ring_is_one_mode():
    rng = np.random.default_rng(0)
    ring = rng.normal(5, 0.1, 4000) * np.exp(2j * np.pi * rng.random(4000))
    assert len(find_modes(np.column_stack([ring.real, ring.imag]))) == 1


@settings(max_examples=25)
@given(st.floats(0, np.pi), st.floats(-3, 3), st.floats(0.1, 0.5), st.floats(0.3, 3))
def test_two_modes_are_found_at_any_angle_scale_and_place(angle, log_scale, weight, across):
    draws = mixture([[0, 1], [0, -1]], [1 - weight, weight], sd=[across, 0.1])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    modes = find_modes(draws @ turn * 10**log_scale + [412345, 5572094])
    assert [mode.weight for mode in modes][-1] == pytest.approx(weight, abs=0.04)
    assert len(modes) == 2


def test_a_region_holds_its_share_of_new_draws_and_not_the_gap_between_modes():
    draws, fresh = (mixture([[3, 4], [3, -4]], [0.8, 0.2], seed=seed) for seed in (0, 1))
    modes = find_modes(draws)
    for level in (0.5, 0.95):
        region = credible_region(modes, level, draws)
        inside = np.array([region.contains(point) for point in fresh[:1000]])
        assert inside.mean() == pytest.approx(level, abs=0.04)
        levels = np.array([credible_level(modes, point, draws) for point in fresh[:50]])
        np.testing.assert_array_equal(levels <= level, inside[:50])
        assert not region.contains(draws.mean(axis=0))


def test_among_many_variables_just_the_asked_ones_with_two_modes_are_found():
    draws = np.random.default_rng(0).normal(size=(400, 300, 2))
    split, asked = np.arange(300) % 41 == 0, np.arange(300) != 82
    draws[::2, split] += 12.0
    np.testing.assert_array_equal(have_modes(draws, asked), split & asked)
