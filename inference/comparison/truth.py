"""True values, in the forms that users have them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fgraph.errors import ModelError, name_some
from fgraph.numerics.precision import finite_array
from fgraph.variables import Shape, VariableArray

Truth: TypeAlias = Mapping[Any, Any] | pd.DataFrame


def true_values(
    truth: Truth, names: Sequence[str], shapes: Sequence[Shape]
) -> dict[str, np.ndarray]:
    """The flattened true value of each of `names` that has one.

    A mapping goes from variables, arrays of them or their names to values. A table has `id`,
    `x`, `y` and maybe `z`, which a variable of two entries leaves out.
    """
    is_table = isinstance(truth, pd.DataFrame)
    given = _of_table(truth) if isinstance(truth, pd.DataFrame) else _of_mapping(truth, names)
    values = {}
    for name, shape in zip(names, shapes, strict=True):
        if name in given:
            value = given[name][:2] if is_table and shape == (2,) else given[name]
            values[name] = finite_array(value, f"the true value of {name!r}").ravel()
            if values[name].size != math.prod(shape):
                raise ModelError(
                    f"{name!r} has shape {shape}, but its true value has {np.shape(value)}"
                )
    if not values:
        raise ModelError(
            f"the truth names none of the variables: it has {name_some(list(given)) or 'no names'}"
            f", and they are {name_some(names)}"
        )
    return values


def _of_table(table: pd.DataFrame) -> dict[str, Any]:
    if not {"x", "y"} <= set(table.columns):
        raise ModelError("a table of true values needs the columns id, x and y")
    ids = pd.Index(table.get("id", table.index)).astype(str)
    if ids.has_duplicates:
        raise ModelError(f"the truth has several rows for {name_some(ids[ids.duplicated()])}")
    return dict(zip(ids, table[[axis for axis in "xyz" if axis in table]].to_numpy(), strict=True))


def _of_mapping(truth: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    if not isinstance(truth, Mapping):
        raise ModelError(
            f"the truth must map names to values or be a DataFrame, not a {type(truth).__name__}"
        )
    known = set(names)
    given: dict[str, Any] = {}
    for key, value in truth.items():
        if isinstance(key, VariableArray):
            if np.shape(value)[:1] != (len(key),):
                raise ModelError(f"the true values of {key!r} need a row for each variable")
            given.update(zip(key.names, value, strict=True))
        elif str(key) not in known and f"{key}[0]" in known and np.ndim(value):
            given |= {f"{key}[{row}]": each for row, each in enumerate(value)}
        else:
            given[str(key)] = value
    return given
