"""Turn a product's `swath_outline` into shapes to draw. `kustream/products/outline.py` writes that attribute."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.path import Path

from kustream.core.arrays import Array
from kustream.plots.geometry import KM_PER_DEGREE

_FOOTPRINT_RADIUS_KM = 2.6


def swath_stretches(attributes: Mapping[str, Any]) -> list[Array] | None:
    """Each unbroken stretch as (scan, side, 2) of longitude and latitude; None if the product does not record them.

    Longitudes run on past ±180°, so a stretch has no jump.
    """
    try:
        parts = [np.array(part, float).reshape(-1, 2, 2)[..., ::-1] for part in json.loads(attributes["swath_outline"])]
    except (KeyError, TypeError, ValueError):
        return None
    for part in parts:
        part[..., 0] = np.unwrap(part[..., 0].ravel(), period=360).reshape(-1, 2)
    return [_widened(part) for part in parts]


def swath_borders(stretches: Iterable[Array], west: float, east: float) -> list[Array]:
    """The closed line around each stretch, (point, 2), wherever it shows between these longitudes."""
    return [np.concatenate([part[:, 0], part[::-1, 1], part[:1, 0]]) for part in _copies(stretches, west, east)]


def swath_area(stretches: Iterable[Array], west: float, east: float) -> Path:
    """The area that any of the stretches covers, as a path of quadrilaterals."""
    pieces = [np.empty((0, 4, 2))]
    for part in _copies(stretches, west, east):
        pieces.append(np.stack([part[:-1, 0], part[1:, 0], part[1:, 1], part[:-1, 1]], axis=1))
    corners = np.concatenate(pieces)
    # Shapes that run round in opposite directions would cancel each other where they overlap.
    first, second = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
    is_clockwise = first[:, 0] * second[:, 1] < first[:, 1] * second[:, 0]
    corners[is_clockwise] = corners[is_clockwise, ::-1]
    return Path.make_compound_path_from_polys(corners)


def _copies(stretches: Iterable[Array], west: float, east: float) -> Iterator[Array]:
    """Each stretch, moved by every whole turn of longitude that brings some of it into view."""
    for part in stretches:
        first_turn = int(np.ceil((west - part[..., 0].max()) / 360))
        last_turn = int(np.floor((east - part[..., 0].min()) / 360))
        for turn in range(first_turn, last_turn + 1):
            yield part + np.array([360 * turn, 0])


def _widened(part: Array) -> Array:
    """The attribute gives the centres of the outermost footprints. This moves each point to their rim."""
    part = part.repeat(2, axis=0) if len(part) == 1 else part
    km_per_degree = KM_PER_DEGREE * np.stack([np.cos(np.radians(part[..., 1])), np.ones(part.shape[:2])], axis=-1)
    across = _unit((part - part[:, ::-1]) * km_per_degree)
    along = np.zeros_like(part)
    along[[0, -1]] = _unit((part[[0, -1]] - part[[1, -2]]) * km_per_degree[[0, -1]])
    widened: Array = part + _FOOTPRINT_RADIUS_KM * (across + along) / km_per_degree
    return widened


def _unit(vectors: Array) -> Array:
    unit: Array = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)
    return unit
