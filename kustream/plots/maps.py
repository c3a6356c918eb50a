"""A map in longitude and latitude that is true to scale at its middle, and unbroken across the date line."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, EllipseCollection, LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator, MultipleLocator

from kustream.core.arrays import Array
from kustream.core.longitudes import longitude_range
from kustream.plots.coastlines import shores

_LAND, _WATER = "#f1eee6", "#fbfdff"
_FOOTPRINT_DEGREES = 0.052
"""Of latitude; a little more than the 5 km between rays."""


class Map:
    """Frames the given positions, at least `least_span` degrees of latitude, in the `shape` of height over width."""

    def __init__(
        self, axes: Axes, latitude: Array, longitude: Array, *, shape: float = 0.8, least_span: float = 1.0
    ) -> None:
        is_known = np.isfinite(latitude + longitude)
        latitude, longitude = (
            (latitude[is_known], longitude[is_known]) if is_known.any() else (np.array([-60, 60]), np.arange(-180, 180))
        )
        (west, east), (south, north) = longitude_range(longitude), (float(latitude.min()), float(latitude.max()))
        squeeze = 1 if east - west > 120 else max(np.cos(np.radians((south + north) / 2)), 0.2)
        height = 1.12 * max(north - south, (east - west) * squeeze * shape, least_span)
        width, middle = min(height / shape / squeeze, 360), (south + north) / 2
        self.axes, self._centre, self._height = (
            axes,
            0 if width == 360 and east - west > 300 else (west + east) / 2,
            height,
        )
        box = (
            self._centre - width / 2,
            max(middle - height / 2, -80),
            self._centre + width / 2,
            min(middle + height / 2, 80),
        )
        axes.set(xlim=box[::2], ylim=box[1::2], aspect=1 / squeeze, facecolor=_WATER, autoscale_on=False)
        axes.xaxis.set(
            major_locator=MultipleLocator(60) if width > 200 else MaxNLocator(5, steps=[1, 2, 3, 5, 10]),
            major_formatter=lambda x, _: _label((x + 180) % 360 - 180, "EW"),
        )
        axes.yaxis.set(
            major_locator=MaxNLocator(6, steps=[1, 2, 3, 5, 10]), major_formatter=lambda y, _: _label(y, "NS")
        )
        axes.tick_params(labelsize=9)
        _draw_shores(axes, box)

    def x(self, longitude: Array) -> Array:
        """Longitudes on this map's side of the date line."""
        return (longitude - self._centre + 180) % 360 - 180 + self._centre

    def footprints(self, latitude: Array, longitude: Array, values: Array, **style: Any) -> Collection:
        """Each ray at its true size, or as a dot where that would be too small to see. The greatest lie on top."""
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        x, y = self.x(longitude[order]), latitude[order]
        if self._height > 15:
            return self.axes.scatter(x, y, s=2.5, c=values[order], lw=0, rasterized=True, zorder=2, **style)
        widths, placing = (
            _FOOTPRINT_DEGREES / np.cos(np.radians(y)),
            {"offsets": np.column_stack([x, y]), "offset_transform": self.axes.transData},
        )
        spots = EllipseCollection(
            widths, _FOOTPRINT_DEGREES, 0, units="xy", array=values[order], zorder=2, lw=0, **placing, **style
        )
        return self.axes.add_collection(spots, autolim=False)


def _label(degrees: float, sides: str) -> str:
    return f"{abs(round(degrees, 6)):g}°{sides[int(degrees < 0)] if round(degrees, 6) % 180 else ''}"


def _draw_shores(axes: Axes, box: tuple[float, float, float, float]) -> None:
    outlines, lines = list(shores(*box)), []
    for points, _ in outlines:
        # The data cuts land in two at the date line, and Antarctica at 0° too. Those cuts are no shores.
        is_cut = (points[1:, 0] % 180 == 0) & (points[1:, 0] == points[:-1, 0])
        lines += np.split(points, np.flatnonzero(is_cut) + 1)
    colours = [_LAND if is_land else _WATER for _, is_land in outlines]
    axes.add_collection(
        PolyCollection([points for points, _ in outlines], facecolors=colours, edgecolors="face", lw=0.5, zorder=0)
    )
    axes.add_collection(LineCollection(lines, colors="0.25", lw=0.6, zorder=3, label="_coastlines"))
