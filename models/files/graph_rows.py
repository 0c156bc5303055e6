"""From a g2o, TORO or pyfg file to arrays: one block for each kind of row."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from fgraph.errors import InputError
from fgraph.models.files.graph_tags import G2O, OFFSET, PYFG, Tag
from fgraph.models.files.text import plain_lines, read_bytes, source_name, to_utf8
from fgraph.numerics.rotations import rotation_vector

GRAPH_ENDINGS = {".g2o", ".pyfg", ".graph"}
# A time, and then a name such as A0.
_PYFG_ROW = re.compile(r"^(?:EDGE|VERTEX_SE)\S*[ \t]+[-+.\de]+[ \t]+[A-Z]\d+\s", re.MULTILINE)
_FROM_TORO = [0, 1, 4, 2, 5, 3]
_LARGEST, _LEAST_EIGENVALUE = 1e30, 1e-13
_QUATERNION_SLACK = 0.05


class Block(NamedTuple):
    """The rows of one tag. A rotation is an angle or a rotation vector.

    Attributes:
        values: NaN where a vertex has none.
        covs: empty for vertices.
    """

    tag: Tag
    rows: Int[np.ndarray, " count"]
    ids: Shaped[np.ndarray, "count ends"]
    values: Float[np.ndarray, "count size"]
    covs: Float[np.ndarray, "count size size"]


class GraphRows(NamedTuple):
    """`fixed` has the row of each id under FIX."""

    name: str
    is_pyfg: bool
    dim: int
    vertices: list[Block]
    edges: list[Block]
    fixed: dict[str, int]
    notes: list[str]


def read_graph_rows(source: str | os.PathLike[str]) -> GraphRows:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a pose graph is read from a path, not from a {type(source).__name__}")
    path, notes = Path(source), list[str]()
    name, endings = source_name(path), Path(path.name.lower()).suffixes
    data = plain_lines(read_bytes(path), name, None, notes)
    text = to_utf8(re.sub(rb"#.*", b"", data), name, None, notes, may_be_noisy=False).decode()
    is_pyfg = ".pyfg" in endings or (".g2o" not in endings and bool(_PYFG_ROW.search(text)))
    tags = PYFG if is_pyfg else G2O
    lines: dict[str, dict[int, list[str]]] = defaultdict(dict)
    for row, fields in enumerate(map(str.split, text.split("\n")), 1):
        if fields:
            lines[fields[0]][row] = fields[1:]
    fixed = {each: row for row, ids in lines.pop("FIX", {}).items() for each in ids}
    for word in [word for word in lines if word not in tags]:
        rows = lines.pop(word)
        if word != "EQUIV" and not word.startswith("PARAMS_"):
            raise InputError(
                f"{name}, row {min(rows)}: {word[:40]!r} is not a tag that fgraph reads in a "
                f"{'pyfg' if is_pyfg else 'g2o'} file ({len(rows):,} such rows). Remove those "
                "rows, or put # before them"
            )
        notes.append(f"{word} rows were skipped ({len(rows):,} in all, first row {min(rows)}).")
    offsets, dim = {}, _dimension(name, {min(lines[x]): tags[x].dim for x in lines if x != OFFSET})
    if rows := lines.pop(OFFSET, {}):
        block = _Reading(name, OFFSET, G2O[OFFSET], rows).block({}, notes)
        offsets = dict(zip((each[0] for each in rows.values()), block.values, strict=True))
    blocks = [_Reading(name, x, tags[x], rows).block(offsets, notes) for x, rows in lines.items()]
    vertices, edges = ([x for x in blocks if bool(x.tag.noise) == it] for it in (False, True))
    return GraphRows(name, is_pyfg, dim, vertices, edges, fixed, notes)


def _dimension(name: str, dims: dict[int, int]) -> int:
    """`dims` has that of each tag, by its first row."""
    first = {dim: row for row, dim in sorted(dims.items(), reverse=True) if dim}
    if len(first) > 1:
        raise InputError(f"{name} mixes dimensions: row {first[2]} is 2-D and row {first[3]} 3-D")
    if not first:
        raise InputError(f"{name} has no poses or landmarks. For ranges alone, run `fgraph locate`")
    return first.popitem()[0]


class _Reading:
    def __init__(self, name: str, word: str, tag: Tag, lines: dict[int, list[str]]) -> None:
        self.name, self.word, self.tag = name, word, tag
        self.rows, self.lines = np.array(list(lines)), list(lines.values())

    def block(self, offsets: dict[str, np.ndarray], notes: list[str]) -> Block:
        tag, lead = self.tag, len(self.tag.fields)
        is_vertex, width = not tag.noise and self.word != OFFSET, lead + tag.numbers
        if is_vertex:
            self.lines = [x + ["nan"] * tag.numbers * (len(x) == lead) for x in self.lines]
        counts = np.array([len(each) for each in self.lines])
        found = counts[(counts != width).argmax()]
        self.refuse(counts != width, f"needs {width} fields after the tag, but has {found}")
        cells = np.array(self.lines, dtype=object)
        numbers = self.numbers(cells[:, lead:])
        is_wild = ~(np.abs(numbers) < _LARGEST)
        self.refuse(is_wild.any(axis=1) & (not is_vertex), "has a number that is NaN or too large")
        values = self.values(np.where(is_wild, np.nan, numbers)[:, : tag.values], is_vertex)
        covs = self.covariances(numbers[:, tag.values :], notes) if tag.noise else np.empty(0)
        if tag.noise and "o" in tag.fields:
            values, covs = self.on_the_body(values, covs, cells[:, lead - 1], offsets)
        ids = cells[:, [at for at, letter in enumerate(tag.fields) if letter in "ple"]]
        return Block(tag, self.rows, ids, values, covs)

    def refuse(self, is_bad: Any, cause: str) -> None:
        if count := int(is_bad.sum()):
            more = f" ({count:,} such rows)" * (count > 1)
            raise InputError(f"{self.name}, row {self.rows[is_bad][0]}: {self.word} {cause}{more}")

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        try:
            return cells.astype(float)
        except ValueError:
            is_text = ~np.vectorize(_is_number, [bool])(cells)
            self.refuse(is_text.any(axis=1), f"has {cells[is_text][0][:40]!r} in place of a number")
            raise

    def values(self, numbers: np.ndarray, is_vertex: bool) -> np.ndarray:
        if self.tag.size < 6:
            return numbers
        turns = numbers[:, 3:]
        if self.tag.is_euler:
            from scipy.spatial.transform import Rotation  # slow to import

            known = Rotation.from_euler("xyz", np.nan_to_num(turns)).as_quat()
            turns = known + 0 * turns.sum(axis=1, keepdims=True)
        lengths = np.linalg.norm(turns, axis=1)
        is_odd = ~(np.abs(lengths - 1) < _QUATERNION_SLACK)
        self.refuse(is_odd & (not is_vertex), "has a quaternion whose length is not 1")
        turns = turns / np.where(is_odd, np.nan, lengths)[:, None]
        return np.hstack([numbers[:, :3], rotation_vector(turns[:, 3:], turns[:, :3])])

    def covariances(self, numbers: np.ndarray, notes: list[str]) -> np.ndarray:
        noise, size = self.tag.noise, self.tag.size
        if noise == "sds":
            self.refuse(~(numbers > _LARGEST**-0.5).all(axis=1), "has an sd that is not positive")
            return numbers[:, None] ** 2 * np.eye(size)
        matrices = _symmetric(numbers, size)
        if noise == "toro":  # files with these tags come in both orders
            toro, order = _symmetric(numbers[:, _FROM_TORO], size), "g2o"
            if _is_definite(toro).sum() >= _is_definite(matrices).sum():
                matrices, order = toro, "TORO"
            notes.append(f"{self.word} rows were read as information matrices in {order}'s order.")
        what = "a covariance" if noise == "covariance" else "an information matrix"
        self.refuse(~_is_definite(matrices), f"has {what} that is not positive definite")
        covs = matrices if noise == "covariance" else np.linalg.inv(matrices)
        return (covs + covs.mT) / 2

    def on_the_body(
        self, values: np.ndarray, covs: np.ndarray, ids: np.ndarray, offsets: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move what a sensor saw into the axes of the pose that carries it."""
        self.refuse(np.array([x not in offsets for x in ids]), f"names a {OFFSET} that is missing")
        mounts = np.array([offsets[each] for each in ids])
        if self.tag.kind == "pose":
            self.refuse(mounts.any(axis=1), f"is read only with a {OFFSET} that is the identity")
            return values, covs
        from scipy.spatial.transform import Rotation  # slow to import

        turn = Rotation.from_rotvec(mounts[:, 3:])
        return mounts[:, :3] + turn.apply(values), turn.as_matrix() @ covs @ turn.as_matrix().mT


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _symmetric(triangles: np.ndarray, size: int) -> np.ndarray:
    matrices, (i, j) = np.empty((len(triangles), size, size)), np.triu_indices(size)
    matrices[:, i, j] = matrices[:, j, i] = triangles
    return matrices


def _is_definite(matrices: np.ndarray) -> np.ndarray:
    """Judged on the correlations, so that units do not matter."""
    diagonal = np.einsum("nii->ni", matrices)
    scale = np.maximum(diagonal, 1 / _LARGEST) ** -0.5
    least = np.linalg.eigvalsh(matrices * scale[:, None] * scale[:, :, None])[:, 0]
    return (diagonal > 1 / _LARGEST).all(axis=1) & (least > _LEAST_EIGENVALUE)
