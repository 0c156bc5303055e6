"""A solved pose graph as a g2o file."""

from collections.abc import Collection

import numpy as np

from fgraph.models.files.graph_tags import G2O, OFFSET
from fgraph.models.pose_edges import MAP
from fgraph.models.pose_graph import SYMBOL_BITS, PoseGraph, symbol
from fgraph.numerics.rotations import quaternion


def g2o_text(source: PoseGraph, poses: np.ndarray, false_rows: Collection[int]) -> str:
    """`poses` has a row for each id. The edges of `false_rows` become comments."""
    keys, count, dim = _keys(source), len(source.poses), source.space.dim
    lines = [f"{OFFSET} 0 0 0 0 0 0 0 1"] * (dim == 3)
    for kind, letter, own, values in (
        ("pose", "p", keys[:count], with_quaternions(poses[:count])),
        ("point", "l", keys[count:], poses[count:, :dim]),
    ):
        word = _word(kind, dim, letter, is_edge=False)
        lines += [_line(word, key, *it) for key, it in zip(own, values.tolist(), strict=True)]
    numbered = []
    for edges in source.edges:
        ends = [end for end in (edges.a, edges.b) if end[0] != MAP]
        word = _word(edges.kind, dim, "".join("pl"[int(x[0] >= count)] for x in ends), is_edge=True)
        noise = np.linalg.inv(edges.covs)[:, *np.triu_indices(edges.covs.shape[1])]
        if G2O[word].noise == "sds":
            noise = np.sqrt(np.einsum("nii->ni", edges.covs))
        numbers = np.hstack([with_quaternions(edges.values), noise]).tolist()
        offset = [0] * ("o" in G2O[word].fields)
        for row, own, it in zip(edges.rows, keys[np.transpose(ends)], numbers, strict=True):
            numbered.append((row in false_rows, row, _line(word, *own, *offset, *it)))
    # In the plane, GTSAM reads no further than the first comment or FIX, so they come last.
    lines += ["# " * is_false + line for is_false, _, line in sorted(numbered)]
    named = dict(zip(source.ids, keys, strict=True))
    lines += [f"FIX {named[name]}" for name in source.fixed]
    lines += [f"# {key} is {name}" for name, key in named.items() if key != name]
    return "\n".join([*lines, ""])


def with_quaternions(values: np.ndarray) -> np.ndarray:
    """Poses in space as x, y, z, qx, qy, qz and qw. Other values stay as they are."""
    if values.shape[1] < 6:
        return values
    return np.hstack([values[:, :3], *quaternion(values[:, 3:])[::-1]])


def _line(*fields: object) -> str:
    return " ".join(map(str, fields))


def _word(kind: str, dim: int, ends: str, *, is_edge: bool) -> str:
    return next(
        word
        for word, tag in G2O.items()
        if (tag.kind, bool(tag.noise)) == (kind, is_edge)
        and tag.dim in (0, dim)
        and tag.ends in (ends, "e" * len(ends))
    )


def _keys(source: PoseGraph) -> np.ndarray:
    """Whole numbers, as text. GTSAM makes a symbol of a landmark's key itself."""
    keys, count = [], len(source.poses)
    for place, (letters, index) in enumerate(map(symbol, source.ids)):
        letters = letters * (place < count)
        fits = len(letters) < 2 and letters.isascii() and 0 <= index < 1 << SYMBOL_BITS
        keys.append((ord(letters or "\0") << SYMBOL_BITS) + index if fits else -1)
    # Only a tag tells a pose from a landmark with the same key, and some tags take either.
    is_plain = all(x.kind != "range" and (x.kind == "pose" or MAP not in x.a) for x in source.edges)
    can_share = is_plain and source.fixed.keys().isdisjoint(source.landmarks)
    groups = [keys[:count], keys[count:]] if can_share else [keys]
    if -1 in keys or any(len(set(group)) < len(group) for group in groups):
        keys = list(range(len(keys)))
    return np.array(list(map(str, keys)), dtype=object)
