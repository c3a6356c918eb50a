"""The one array type of the project. A docstring gives each array's axes and unit."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
