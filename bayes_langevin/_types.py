"""Type names shared by the whole package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Tensor = Any
"""A PyTensor variable."""
