"""Small pose graphs as text, made with SciPy's rotations and none of fgraph's."""

import numpy as np
from scipy.spatial.transform import Rotation

from fgraph import Diagnostics, Posterior
from fgraph.workflows import PoseMap
from fgraph.workflows.solving.answer import Answer


def line(*fields):
    return " ".join(str(each) for field in fields for each in np.ravel(field).tolist())


class Drive:
    """Twice round a circle from the origin, with loop closures and one landmark."""

    def __init__(self, dim=2, count=12, seed=0):
        self.dim, self.count, self.rng = dim, count, np.random.default_rng(seed)
        angles = np.arange(count) * 4 * np.pi / count
        radii, rise = 5 + angles / 4, (dim - 2) * angles / 8
        self.places = np.c_[radii * np.sin(angles), 5 - radii * np.cos(angles), rise]
        self.turns = Rotation.from_euler("xyz", np.c_[rise / 2, -rise / 3, angles])
        self.landmark = np.array([1.0, 4.0, 2.0 * (dim - 2)])
        self.axes = [0, 1, 5] if dim == 2 else list(range(6))
        self.pairs = [(k, k + 1) for k in range(count - 1)]
        self.pairs += [(k, k + count // 2) for k in range(count // 2)]

    def written(self, place, turn):
        if self.dim == 2:
            return [*place[:2], turn.as_rotvec()[2]]
        return [*place, *turn.as_quat()]

    def values(self):
        poses = np.c_[self.places, self.turns.as_rotvec()][:, self.axes]
        return {str(k): pose for k, pose in enumerate(poses)} | {"99": self.landmark[: self.dim]}

    def noise(self, sds, is_pyfg):
        """A draw, and the upper triangle of a matrix with strong correlations."""
        root = np.array(sds)[:, None] * (np.eye(len(sds)) + np.tri(len(sds), k=-1))
        matrix = root @ root.T if is_pyfg else np.linalg.inv(root @ root.T)
        return root @ self.rng.normal(size=len(sds)), matrix[np.triu_indices(len(sds))]

    def text(self, is_pyfg=False, landmark=False, vertices=True):
        pose = "SE2" if self.dim == 2 else "SE3:QUAT"
        point = "XY" if self.dim == 2 else "XYZ" if is_pyfg else "TRACKXYZ"
        time, mark = ([0.5], "L99") if is_pyfg else ([], "99")
        names = [f"{'A' * is_pyfg}{k}" for k in range(self.count)]
        lines = [
            line(f"VERTEX_{pose}", time, name, self.written(place, turn))
            for name, place, turn in zip(names, self.places, self.turns, strict=True)
        ]
        lines += [line(f"VERTEX_{point}", mark, self.landmark[: self.dim])] * landmark
        lines *= vertices
        for a, b in self.pairs:
            error, back = np.zeros(6), self.turns[a].inv()
            sds = np.array([0.05, 0.01, 0.02, 0.002, 0.003, 0.004])[self.axes]
            error[self.axes], matrix = self.noise(sds, is_pyfg)
            turn = back * self.turns[b]
            place = back.apply(self.places[b] - self.places[a]) + turn.apply(error[:3])
            value = self.written(place, turn * Rotation.from_rotvec(error[3:]))
            lines.append(line(f"EDGE_{pose}", time, names[a], names[b], value, matrix))
        offset = [0] * (self.dim == 3 and not is_pyfg)
        lines += ["PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1"] * bool(offset)
        for a in range(0, self.count * landmark, 3):
            seen = self.turns[a].inv().apply(self.landmark - self.places[a])[: self.dim]
            error, matrix = self.noise([0.05] * self.dim, is_pyfg)
            tag = f"EDGE_SE{self.dim}_{point}"
            lines.append(line(tag, time, names[a], mark, offset, seen + error, matrix))
            error, matrix = self.noise([0.05], is_pyfg)
            length = np.linalg.norm(seen) + error
            lines.append(line("EDGE_RANGE", time, names[a], mark, length, matrix))
        return "\n".join(lines) + "\n"


def placed(source, values, robust=False, draws=None, **diagnostics):
    """A result with given means, so that what is reported can be checked without inference."""
    names = [name for name in source.ids if name not in source.fixed]
    means, size = [values[name.lstrip("AL")] for name in names], source.space.size
    table = np.array([np.pad(mean, (0, size - len(mean))) for mean in means])
    covs = np.tile(0.01 * np.eye(size), (len(names), 1, 1))
    verdict = Diagnostics("given", True, **diagnostics)
    posterior = Posterior(names, [mean.shape for mean in means], table, covs, verdict, draws)
    return PoseMap(Answer(source, posterior, robust))
