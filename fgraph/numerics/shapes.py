"""Arrays over a flat graph: a row for each variable or constant, as wide as the widest."""

import numpy as np
from jaxtyping import Bool, Float

Table = Float[np.ndarray, "rows width"]
CovTable = Float[np.ndarray, "rows width width"]
RowMask = Bool[np.ndarray, " rows"]
