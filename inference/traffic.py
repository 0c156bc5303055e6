"""Counting what each variable's radio would send if the method ran in the network."""

from dataclasses import dataclass

import numpy as np

BYTES_PER_SCALAR = 4
PACKET_BYTES = 1024


@dataclass(frozen=True)
class Traffic:
    """Totals for each row of the flat graph. Add them up with `+`.

    A scalar is a 32-bit float, and a packet holds one message or 1,024 bytes of it.
    """

    messages: np.ndarray
    scalars: np.ndarray
    packets: np.ndarray

    @staticmethod
    def of(messages: np.typing.ArrayLike, scalars_each: np.typing.ArrayLike) -> "Traffic":
        """Each row sends `messages` messages (rows,) of `scalars_each` scalars."""
        count, size = np.asarray(messages, dtype=float), np.asarray(scalars_each, dtype=float)
        return Traffic(count, count * size, count * np.ceil(size * BYTES_PER_SCALAR / PACKET_BYTES))

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            self.messages + other.messages,
            self.scalars + other.scalars,
            self.packets + other.packets,
        )

    def per_node(self, nodes: np.ndarray) -> dict[str, float]:
        """The mean totals over the rows that the mask `nodes` selects."""
        totals = np.array([self.messages, self.scalars, self.packets])[:, nodes]
        messages, scalars, packets = (totals.sum(axis=1) / totals.shape[1]).tolist()
        return {
            "messages": messages,
            "scalars": scalars,
            "bytes": scalars * BYTES_PER_SCALAR,
            "packets": packets,
        }


def gaussian_scalars(size: np.ndarray | int) -> np.ndarray | int:
    """The scalars in a mean and a symmetric covariance of `size` entries."""
    return size * (size + 3) // 2
