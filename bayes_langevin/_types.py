"""Type names shared by the whole package."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]
"""Of float64, which NumPy's stubs cannot follow through arithmetic."""
type Tensor = Any
"""A PyTensor variable."""
