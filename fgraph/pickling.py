"""What graphs and posteriors share to be pickled and copied."""

import copy
import pickle
from typing import Any, Self

from fgraph.errors import ModelError


class UnpicklableError(ModelError, pickle.PicklingError):
    """A graph holds a function that another process could not import."""


class CopiedWhole:
    """For a class whose `__getstate__` leaves out what a copy in this process should keep."""

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other
