"""Arrays over a flat graph: a row for each variable or constant, as wide as the widest."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

AnyArray: TypeAlias = Any  # NumPy's or JAX's
Table = Float[np.ndarray, "rows width"]
CovTable = Float[np.ndarray, "rows width width"]
RowMask = Bool[np.ndarray, " rows"]
