import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from fgraph import ModelError
from fgraph.inference import MCMC, NBP, compare
from fgraph.models import Motion, constant_velocity, distance, random_walk, relative_position
from fgraph.workflows import Tracker

TIMES = np.array([0.0, 0.7, 1.0, 2.5, 2.6, 4.0, 5.5, 6.0])
FIXES = np.random.default_rng(0).normal(TIMES[:, None] * [1.0, -0.5], 0.3)
PRIOR_SD, NOISE = np.array([1.0, 1.0, 2.0, 2.0]), dist.Normal(0.0, 0.25)
ANCHORS = {"A": (0.0, 0.0), "B": (6.0, 0.0), "C": (0.0, 9.0)}


def textbook(stepwise):
    """The Kalman filter's and the RTS smoother's means and covariances."""
    mean, cov, steps = np.zeros(4), np.diag(PRIOR_SD**2), []
    for dt, fix in zip(np.diff(TIMES, prepend=0.0), FIXES, strict=True):
        move, push = np.kron([[1, dt], [0, 1]], np.eye(2)), np.array([dt**2 / 2, dt])
        noise = np.outer(push, push) if stepwise else [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
        ahead, spread = move @ mean, move @ cov @ move.T + 0.25 * np.kron(noise, np.eye(2))
        gain = spread[:, :2] @ np.linalg.inv(spread[:2, :2] + 0.25**2 * np.eye(2))
        mean, cov = ahead + gain @ (fix - ahead[:2]), spread - gain @ spread[:2]
        steps.append((move, ahead, spread, mean, cov))
    smoothed = [(mean, cov)]
    for (*_, mean, cov), (move, ahead, spread, *_) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain, (later, later_cov) = cov @ move.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - ahead), cov + gain @ (later_cov - spread) @ gain.T)
        )
    filtered = [step[3:] for step in steps]
    return [list(map(np.array, zip(*each, strict=True))) for each in (filtered, smoothed)]


def followed(method, stepwise):
    tracker, beliefs = Tracker(constant_velocity(0.5, stepwise=stepwise), method, keep_log=True), []
    tracker.constant("origin", [0.0, 0.0])
    tracker.add("a", dist.Normal(np.zeros(4), PRIOR_SD))
    for time, fix in zip(TIMES, FIXES, strict=True):
        tracker.observe(relative_position, "origin", "a", value=fix, noise=NOISE)
        beliefs.append(tracker.step(time))
    return (
        tracker,
        np.array([x.mean("a") for x in beliefs]),
        np.array([x.cov("a") for x in beliefs]),
    )


def among_anchors(method="auto", **options):
    tracker = Tracker(constant_velocity(0.05), method, **options)
    for name, place in ANCHORS.items():
        tracker.constant(name, place)
    return tracker


def hear(tracker, node, place, anchors=ANCHORS):
    for name in anchors:
        length = np.linalg.norm(np.subtract(place, ANCHORS[name]))
        tracker.observe(distance, node, name, value=length, noise=dist.Normal(0.0, 0.1))


@pytest.mark.parametrize("stepwise", [False, True])
@pytest.mark.parametrize("method", ["auto", "sleep"])
def test_equals_the_kalman_filter(method, stepwise):
    _, means, covs = followed(method, stepwise)
    expected = textbook(stepwise)[0]
    np.testing.assert_allclose(means, expected[0], atol=1e-8)
    np.testing.assert_allclose(covs, expected[1], atol=1e-8)


def test_particles_come_near_the_kalman_filter():
    _, means, covs = followed(NBP(particles=1000), True)
    expected = textbook(True)[0]
    variances = np.einsum("nii->ni", expected[1])
    assert np.abs((means - expected[0]) / np.sqrt(variances)).max() < 0.25
    np.testing.assert_allclose(np.einsum("nii->ni", covs), variances, rtol=0.25)


@pytest.mark.parametrize("stepwise", [False, True])
def test_the_logs_graph_gives_the_rts_smoother(stepwise):
    tracker = followed("auto", stepwise)[0]
    smoothed, (means, covs) = tracker.smooth(), textbook(stepwise)[1]
    np.testing.assert_array_equal(tracker.times("a"), TIMES)
    np.testing.assert_allclose(smoothed.mean("a"), means, atol=1e-5)
    np.testing.assert_allclose(smoothed.cov("a"), covs, atol=1e-5)


@pytest.mark.slow
def test_mcmc_and_compare_take_a_singular_process_noise():
    tracker, (means, covs) = followed("auto", True)[0], textbook(True)[1]
    sampled = tracker.smooth(MCMC(chains=2, warmup=150, draws=600))
    variances = np.einsum("nii->ni", covs)
    assert np.abs((sampled.mean("a") - means) / np.sqrt(variances)).max() < 0.15
    np.testing.assert_allclose(np.einsum("nii->ni", sampled.cov("a")), variances, rtol=0.25)
    position, velocity = np.split(sampled.sample("a", 5), 2, axis=2)
    travelled = np.diff(TIMES)[:, None] * (velocity[:, 1:] + velocity[:, :-1]) / 2
    np.testing.assert_allclose(np.diff(position, axis=1), travelled, atol=1e-9)
    comparison = compare(tracker.graph(), ["laplace"], reference=sampled)
    assert comparison.by_variable["mean_error"].max() < 0.2


@pytest.mark.long
def test_the_default_reference_mixes_on_the_stiff_graph_itself():
    tracker, (means, covs) = followed("auto", True)[0], textbook(True)[1]
    comparison = compare(tracker.graph(), ["laplace"])
    assert comparison.reference_trusted
    sd = np.sqrt(np.einsum("nii->ni", covs))
    assert np.abs((comparison.reference.mean("a") - means) / sd).max() < 0.1
    np.testing.assert_allclose(
        np.einsum("nii->ni", comparison.reference.cov("a")), sd**2, rtol=0.15
    )


def test_keeps_both_modes_until_a_third_anchor_is_heard():
    tracker, beliefs = among_anchors(), []
    tracker.add("a", dist.Normal(np.array([3.0, 0, 0, 0]), np.array([20, 20, 0.1, 0.1])))
    for time, name in enumerate("ABAC"):
        hear(tracker, "a", (3, 4), name)
        beliefs.append(tracker.step(0.2 * time))
    assert [x.status("a") for x in beliefs[:3]] == ["unconstrained", "ambiguous", "ambiguous"]
    modes = sorted(beliefs[2].modes("a"), key=lambda mode: mode.mean[1])
    np.testing.assert_allclose([x.mean[:2] for x in modes], [(3, -4), (3, 4)], atol=0.2)
    assert beliefs[3].status("a") == "ok"
    np.testing.assert_allclose(beliefs[3].mean("a")[:2], (3, 4), atol=0.15)


def test_nodes_come_and_go_with_no_compiling_and_no_growth(caplog):
    tracker, prior = among_anchors("plbp"), dist.Normal(np.array([3.0, 4, 0, 0]), 0.2)
    tracker.add("a", prior)

    def visit(time):
        guests = [f"guest {time} {k}" for k in range(time % 3)]
        hear(tracker, "a", (3, 4), "ABC"[: 1 + time % 3])
        for name in guests:
            tracker.add(name, prior)
            hear(tracker, name, (3, 4))
        assert tracker.step(time).names == ["a", *guests]
        for name in guests:
            tracker.remove(name)

    for time in range(4):
        visit(time)
    gc.collect()
    size = len(pickle.dumps(tracker))
    with jax.log_compiles():
        for time in range(4, 16):
            visit(time)
    assert "Compiling" not in caplog.text
    assert len(pickle.dumps(tracker)) < 1.05 * size


def test_a_node_that_returns_has_its_states_in_order_in_the_log():
    tracker = Tracker(random_walk(0.0), keep_log=True)
    tracker.constant("origin", [0.0, 0.0])
    for times, fixes in (([0, 1, 1], FIXES[:3]), ([5, 6], FIXES[3:5])):
        tracker.add("a", dist.Normal(np.zeros(2), 1e3))
        for time, fix in zip(times, fixes, strict=True):
            tracker.observe(relative_position, "origin", "a", value=fix, noise=NOISE)
            tracker.step(time)
        tracker.remove("a")
    assert tracker.times("a").tolist() == [0, 1, 5, 6]
    expected = np.repeat([FIXES[:3].mean(axis=0), FIXES[3:5].mean(axis=0)], 2, axis=0)
    np.testing.assert_allclose(tracker.smooth().mean("a"), expected, atol=1e-5)


def test_a_users_own_motion_and_a_measurement_of_the_state():
    def drive(state, dt):
        return state + dt * jnp.array([jnp.cos(state[2]), jnp.sin(state[2]), 0.0])

    tracker = Tracker(Motion(drive, lambda dt: np.diag([0, 0, 0.01 * dt]), size=3, dim=2))
    tracker.add("car", dist.Normal(np.array([0.0, 0.0, 0.5]), 0.1))
    tracker.observe(lambda s: s[2], "car", value=0.7, noise=dist.Normal(0.0, 0.1), state=True)
    assert tracker.step(0.0).mean("car")[2] == pytest.approx(0.6)
    later = tracker.step(2.0)
    reach = 2 * np.exp(-0.005 / 2)
    np.testing.assert_allclose(
        later.mean("car")[:2], reach * np.array([np.cos(0.6), np.sin(0.6)]), 1e-4
    )
    assert later.cov("car")[2, 2] == pytest.approx(0.025)


def test_mistakes_are_named_and_leave_the_beliefs_alone():
    tracker = among_anchors()
    with pytest.raises(ModelError, match=r"needs shape \(4,\)"):
        tracker.add("a", dist.Normal(np.zeros(2), 1.0))
    tracker.add("a", dist.Normal(np.ones(4), 1.0))
    before = tracker.step(1.0).mean("a")
    with pytest.raises(ModelError, match="unknown node 'b'"):
        hear(tracker, "b", (3, 4))
    with pytest.raises(ModelError, match="never falls"):
        tracker.step(0.5)
    tracker.observe(distance, "a", "A", value=[1.0, 2.0], noise=NOISE)
    with pytest.raises(ModelError, match="needs shape"):
        tracker.step(9.0)
    with pytest.raises(ModelError, match="keep_log"):
        tracker.smooth()
    np.testing.assert_array_equal(tracker.step(1.0).mean("a"), before)
