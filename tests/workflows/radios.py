"""Logs of every kind, from the definitions of the columns alone."""

import numpy as np
import pandas as pd

ROOM = np.array([[0.0, 0.0], [20.0, 0.0], [20.0, 15.0], [0.0, 15.0], [10.0, -1.0], [10.0, 16.0]])
SDS = {"range": 0.1, "tdoa": 0.14, "toa": 0.1, "azimuth": 0.03, "elevation": 0.03, "rss": 3.0}


def table(prefix, places):
    places = np.asarray(places, float)
    columns = dict(zip("xyz", places.T, strict=False))
    return pd.DataFrame({"id": [f"{prefix}{k}" for k in range(len(places))], **columns})


def readings(kind, places, anchors):
    """(places, anchors), without noise. For time differences, the arrivals."""
    gaps = places[:, None] - anchors
    lengths = np.linalg.norm(gaps, axis=2)
    if kind == "azimuth":
        return np.arctan2(gaps[..., 1], gaps[..., 0])
    if kind == "elevation":
        return np.arcsin(gaps[..., 2] / lengths)
    return -50 - 22 * np.log10(lengths) if kind == "rss" else lengths


def log(kind, places, anchors, rng, offsets=0.0, times=None, sd=None):
    """Each place is a tag of its own, or with `times` a moment of the tag t0."""
    sd = (SDS[kind] if sd is None else sd) / np.sqrt(1 + (kind == "tdoa"))
    values = readings(kind, places, anchors) + offsets
    values = values + rng.normal(0, sd, values.shape)
    tag, anchor = np.indices(values.shape).reshape(2, -1)
    ends = [f"t{k * (times is None)}" for k in tag], [f"A{k}" for k in anchor]
    is_angle = kind in ("azimuth", "elevation")
    rows = pd.DataFrame(dict(zip("ba" if is_angle else "ab", ends, strict=True)))
    if times is not None:
        rows["time"] = times[tag]
    if kind == "toa":
        sent = rng.uniform(0, 1e3, (len(places), 1))
        return rows.assign(toa_m=(values + sent).ravel(), event=tag)
    if kind == "tdoa":
        return rows.assign(c="A0", tdoa=(values - values[:, :1]).ravel())[anchor > 0]
    return rows.assign(**{kind + "_rad" * is_angle: values.ravel()})


def walk(rng, count, step=0.2, acceleration=0.3):
    """Times and places of a tag that a gentle spring keeps in the room."""
    place, velocity, places = np.array([10.0, 7.0]), np.zeros(2), []
    for _ in range(count):
        velocity = velocity * (1 - 0.1 * step) - 0.05 * step * (place - [10.0, 7.0])
        velocity = velocity + rng.normal(0, acceleration * step**0.5, 2)
        places.append(place := place + step * velocity)
    times = step * np.arange(count)
    return times, np.array(places), table("", places).assign(id="t0", time=times)
