"""Simulated robots with odometry, for the benchmark and the tests."""

from typing import NamedTuple

import numpy as np
import pandas as pd

CORNERS = {"A": (0.0, 0.0), "B": (20.0, 0.0), "C": (20.0, 20.0), "D": (0.0, 20.0)}
_TICK = 0.1


class RobotLog(NamedTuple):
    ranges: pd.DataFrame
    odometry: pd.DataFrame
    truth: pd.DataFrame


def robot_log(
    seed: int,
    robots: int = 3,
    seconds: float = 100.0,
    *,
    bearings: bool = True,
    landmarks: dict[str, tuple[float, float]] = CORNERS,
    rate: float = 2.0,
    sigma: float = 0.1,
    outliers: float = 0.0,
    delay: float = 0.0,
    blind: int = 0,
) -> RobotLog:
    """Robots go between waypoints at 1 m/s, and each sights a landmark or a robot at `rate`.

    The odometry reads speeds 5% high, turns 4% low with a bias of 0.01 rad/s, and is `delay` ahead
    of the motion. The first `blind` robots sight no landmark.
    """
    rng, time = np.random.default_rng(seed), np.arange(0, seconds, _TICK)
    names, poses = [f"R{k + 1}" for k in range(robots)], np.zeros((len(time), robots, 3))
    pose, goal = rng.uniform([3, 3, -3], [17, 17, 3], (robots, 3)), rng.uniform(3, 17, (robots, 2))
    turns = np.zeros((len(time), robots))
    for step in range(len(time)):
        poses[step], way = pose, goal - pose[:, :2]
        arrived = np.hypot(*way.T) < 2.5
        goal[arrived] = rng.uniform(3, 17, (arrived.sum(), 2))
        off = np.angle((way @ [1, 1j]) * np.exp(-1j * pose[:, 2]))
        turns[step] = np.clip(off, -0.6, 0.6)
        middle = pose[:, 2] + turns[step] * _TICK / 2
        pose = pose + _TICK * np.column_stack([np.cos(middle), np.sin(middle), turns[step]])
    labels = {"time": time.repeat(robots), "id": names * len(time)}
    truth = pd.DataFrame(
        labels | dict(zip(["x", "y", "heading_rad"], poses.reshape(-1, 3).T, strict=True))
    )
    odometry = pd.DataFrame(labels).assign(
        time=labels["time"] - np.float64(delay),
        speed=rng.normal(1.05, 0.05, turns.size),
        turn_rate=rng.normal(0.96 * turns.ravel() + 0.01, 0.03),
    )
    step, a = np.nonzero(rng.random(turns.shape) < rate * _TICK)
    others = np.where(a < blind, robots, robots + len(landmarks))
    b = (a + rng.integers(1, others)) % others
    fixed = np.tile(np.array(list(landmarks.values())) @ [1, 1j], (len(time), 1))
    places = np.hstack([poses[..., :2] @ [1, 1j], fixed])
    gap = (places[step, b] - places[step, a]) * np.exp(-1j * poses[step, a, 2])
    wild = (rng.random(len(a)) < outliers) * rng.exponential(3.0, len(a))
    ids = np.array([*names, *landmarks])
    ranges = pd.DataFrame({"time": time[step], "a": ids[a], "b": ids[b]})
    ranges["range"] = rng.normal(np.abs(gap), sigma) + wild
    if bearings:
        ranges["relative_bearing"] = rng.normal(np.angle(gap), 0.02)
    still = pd.DataFrame(
        [(0.0, name, *at) for name, at in landmarks.items()], columns=truth.columns[:4]
    )
    return RobotLog(ranges, odometry, pd.concat([truth, still], ignore_index=True))
