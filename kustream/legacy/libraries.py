"""Libraries of format 1, which release 1.0.0 wrote, and of format 2, which 1.1.0 wrote."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_CONVECTIVE_1_0 = {"alpha": (1.273e-4, 4.109e-4, 4.109e-4, 4.109e-4, 4.172e-4), "beta": 0.7713}
COEFFICIENTS_1_0 = {
    "stratiform": {"alpha": (0.861e-4, 1.084e-4, 4.142e-4, 2.822e-4, 2.851e-4), "beta": 0.7923},
    "convective": _CONVECTIVE_1_0,
    "other": _CONVECTIVE_1_0 | {"alpha": (1.273e-4, 1.598e-4, 4.109e-4, 4.109e-4, 4.172e-4)},
}
"""The default k–Ze relations of release 1.0.0. Its libraries keep them, and a default configuration accepts them."""


def stores_model(format_version: int) -> bool:
    """Format 1 stored nothing that was learned from its standards, so that is learned on first use."""
    return format_version >= 2


def stores_srt_errors(format_version: int) -> bool:
    """Formats 1 and 2 did not measure SRT's error over land, so the default applies."""
    return format_version >= 3


def unknown_positions(standards: int) -> NDArray[Any]:
    """Latitude and longitude, (standard, 2), for a segment of format 1, which did not record them."""
    return np.broadcast_to(np.float32("nan"), (standards, 2))
