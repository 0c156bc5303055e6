"""The kinds of row in g2o, TORO and pyfg files."""

from typing import NamedTuple


class Tag(NamedTuple):
    """What follows a row's first word.

    Attributes:
        kind: "pose", "point", "range" or "bearing_range".
        dim: 2, 3, or 0 for either.
        fields: a letter for each field before the numbers: the id of a pose (p), of a landmark (l)
            or of either (e), the id of a sensor's offset (o), or a time (t).
        noise: the upper triangle of an "information" matrix or a "covariance"; "toro", which is
            information in an order of its own; "sds"; or nothing, for a vertex.
        is_euler: a rotation in space is roll, pitch and yaw, in place of qx, qy, qz and qw.
    """

    kind: str
    dim: int
    fields: str
    noise: str = ""
    is_euler: bool = False

    @property
    def ends(self) -> str:
        return self.fields.replace("t", "").replace("o", "")

    @property
    def size(self) -> int:
        """Of a residual."""
        sizes = {"pose": 3 * (self.dim - 1), "point": self.dim, "range": 1, "bearing_range": 2}
        return sizes[self.kind]

    @property
    def values(self) -> int:
        return self.size + (self.size == 6 and not self.is_euler)

    @property
    def numbers(self) -> int:
        triangle = self.size * (self.size + 1) // 2
        return self.values + {"": 0, "sds": self.size}.get(self.noise, triangle)


OFFSET = "PARAMS_SE3OFFSET"
# The first that fits is the one that is written.
G2O = {
    "VERTEX_SE2": Tag("pose", 2, "p"),
    "VERTEX_XY": Tag("point", 2, "l"),
    "VERTEX_SE3:QUAT": Tag("pose", 3, "p"),
    "VERTEX_TRACKXYZ": Tag("point", 3, "l"),
    OFFSET: Tag("pose", 3, "o"),
    "EDGE_SE2": Tag("pose", 2, "pp", "information"),
    "EDGE_SE2_XY": Tag("point", 2, "pl", "information"),
    "EDGE_SE3:QUAT": Tag("pose", 3, "pp", "information"),
    "EDGE_SE3_TRACKXYZ": Tag("point", 3, "plo", "information"),
    "EDGE_PRIOR_SE2": Tag("pose", 2, "p", "information"),
    "EDGE_PRIOR_SE2_XY": Tag("point", 2, "p", "information"),
    "EDGE_PRIOR_XY": Tag("point", 2, "l", "information"),
    "EDGE_SE3_PRIOR": Tag("pose", 3, "po", "information"),
    "EDGE_POINTXYZ_PRIOR": Tag("point", 3, "e", "information"),
    "EDGE_RANGE": Tag("range", 0, "ee", "information"),
    "BR": Tag("bearing_range", 2, "pl", "sds"),
    "VERTEX2": Tag("pose", 2, "p"),
    "VERTEX": Tag("pose", 2, "p"),
    "VERTEX3": Tag("pose", 3, "p", is_euler=True),
    "EDGE2": Tag("pose", 2, "pp", "toro"),
    "EDGE": Tag("pose", 2, "pp", "toro"),
    "EDGE3": Tag("pose", 3, "pp", "information", is_euler=True),
    "ODOMETRY": Tag("pose", 2, "pp", "covariance"),
    "LANDMARK": Tag("point", 2, "pl", "covariance"),
}
PYFG = {
    "VERTEX_SE2": Tag("pose", 2, "tp"),
    "VERTEX_XY": Tag("point", 2, "l"),
    "VERTEX_SE3:QUAT": Tag("pose", 3, "tp"),
    "VERTEX_XYZ": Tag("point", 3, "l"),
    "VERTEX_SE2:PRIOR": Tag("pose", 2, "tp", "covariance"),
    "VERTEX_XY:PRIOR": Tag("point", 2, "tl", "covariance"),
    "VERTEX_SE3:QUAT:PRIOR": Tag("pose", 3, "tp", "covariance"),
    "VERTEX_XYZ:PRIOR": Tag("point", 3, "tl", "covariance"),
    "EDGE_SE2": Tag("pose", 2, "tpp", "covariance"),
    "EDGE_SE2_XY": Tag("point", 2, "tpl", "covariance"),
    "EDGE_SE3:QUAT": Tag("pose", 3, "tpp", "covariance"),
    "EDGE_SE3_XYZ": Tag("point", 3, "tpl", "covariance"),
    "EDGE_RANGE": Tag("range", 0, "tee", "covariance"),
}
