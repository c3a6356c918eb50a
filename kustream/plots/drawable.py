"""What a picture needs of a `Product`, which lies in a higher layer because it can draw itself."""

from typing import Any, Protocol

from kustream.core.arrays import Array


class Drawable(Protocol):
    @property
    def variables(self) -> dict[str, Array]: ...
    @property
    def attributes(self) -> dict[str, Any]: ...
    def __getitem__(self, name: str) -> Array: ...
    def __len__(self) -> int: ...
