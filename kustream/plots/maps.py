"""A map in longitude and latitude that is true to scale at its middle, and unbroken across the date line."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, EllipseCollection, LineCollection, PolyCollection
from matplotlib.patches import PathPatch
from matplotlib.ticker import Locator, MaxNLocator, MultipleLocator

from kustream.core.arrays import Array
from kustream.core.longitudes import longitude_range
from kustream.plots.coastlines import shores
from kustream.plots.geometry import KM_PER_DEGREE
from kustream.plots.swaths import swath_area, swath_borders
from kustream.sources.selection import Box

LAND, WATER = "#fbf8f0", "#d9ebf7"
UNOBSERVED_LAND, UNOBSERVED_WATER = "#b9b9b9", "#cfcfcf"

_FOOTPRINT_DEGREES = 5.2 / KM_PER_DEGREE
"""Of latitude. A footprint is 5.0 km wide before the orbit boost of November 2023, and 5.5 km after it."""
_MAX_FOOTPRINTS = 200_000
"""More are drawn as dots, which is faster."""
_CLOSE_UP_DEGREES = 2.5
"""A map that is less high than this shows the rim of each footprint."""
_MAX_BORDERS = 30
"""The borders of more swaths than this would hide the map."""
_MAX_LATITUDE = 80


class Map:
    """Shows the `box`; or else the given positions, in a frame whose height over its width is `shape`.

    That frame is at least `least_span` degrees of latitude high.
    """

    def __init__(
        self,
        axes: Axes,
        latitude: Array,
        longitude: Array,
        *,
        shape: float = 0.8,
        least_span: float = 1.0,
        box: Box | None = None,
    ) -> None:
        west, south, east, north = box or _frame(latitude, longitude, shape, least_span)
        east += 360 * (east < west)
        self.axes, self.box = axes, Box(west, south, east, north)
        axes.set(xlim=(west, east), ylim=(south, north), aspect=1 / _squeeze(self.box), autoscale_on=False)
        axes.xaxis.set(
            major_locator=_longitude_ticks(east - west),
            major_formatter=lambda x, _: _label((x + 180) % 360 - 180, "EW"),
        )
        axes.yaxis.set(
            major_locator=MaxNLocator(6, steps=[1, 2, 3, 5, 10]), major_formatter=lambda y, _: _label(y, "NS")
        )
        axes.tick_params(labelsize=9)
        self._shores = list(shores(*self.box))
        axes.set_facecolor(WATER)
        self._land = self._fill_land(LAND, WATER, zorder=0.6)
        self._draw_coastlines()

    def x(self, longitude: Array) -> Array:
        """Longitudes on this map's side of the date line."""
        centre = (self.box.west + self.box.east) / 2
        return (longitude - centre + 180) % 360 - 180 + centre

    def show_swaths(self, stretches: Sequence[Array]) -> None:
        """Grey out all that lies outside these stretches of swath, and draw their borders."""
        self.axes.set_facecolor(UNOBSERVED_WATER)
        self._fill_land(UNOBSERVED_LAND, UNOBSERVED_WATER, zorder=0.2)
        path = swath_area(stretches, self.box.west, self.box.east)
        if not np.size(path.vertices):
            self._land.set_visible(False)
            return
        area = PathPatch(path, facecolor=WATER, lw=0, zorder=0.4, label="_swath")
        self.axes.add_artist(area)
        self._land.set_clip_path(area)
        self._land.set_clip_box(self.axes.bbox)
        if len(stretches) <= _MAX_BORDERS:
            borders = swath_borders(stretches, self.box.west, self.box.east)
            self.axes.add_collection(LineCollection(borders, colors="0.4", lw=0.5, zorder=1, label="_swath_borders"))

    def footprints(self, latitude: Array, longitude: Array, values: Array, **style: Any) -> Collection:
        """Each ray at its true size, coloured by its value. The greatest lie on top, and NaN is not drawn."""
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        x, y = self.x(longitude[order]), latitude[order]
        if len(order) > _MAX_FOOTPRINTS:
            return self.axes.scatter(x, y, s=2.5, c=values[order], lw=0, rasterized=True, zorder=2, **style)
        height = self.box.north - self.box.south
        if height < _CLOSE_UP_DEGREES:
            style |= {"edgecolors": (0, 0, 0, 0.35), "lw": 0.4}
        else:  # A rim of its own colour keeps a footprint visible however small it gets.
            style |= {"edgecolors": "face", "lw": 1.2 if height > 15 else 0.5}
        footprints = EllipseCollection(
            _FOOTPRINT_DEGREES / np.cos(np.radians(y)),
            _FOOTPRINT_DEGREES,
            0,
            units="xy",
            offsets=np.column_stack([x, y]),
            offset_transform=self.axes.transData,
            array=values[order],
            rasterized=len(order) > 5000,
            zorder=2,
            **style,
        )
        return self.axes.add_collection(footprints, autolim=False)

    def _fill_land(self, land: str, lake: str, zorder: float) -> Collection:
        colours = [land if is_land else lake for _, is_land in self._shores]
        outlines = [points for points, _ in self._shores]
        return self.axes.add_collection(
            PolyCollection(outlines, facecolors=colours, edgecolors="face", lw=0.5, zorder=zorder)
        )

    def _draw_coastlines(self) -> None:
        lines = []
        for points, _ in self._shores:
            # The data cuts land in two at the date line, and Antarctica at 0° too. Those cuts are no shores.
            is_cut = (points[1:, 0] % 180 == 0) & (points[1:, 0] == points[:-1, 0])
            lines += np.split(points, np.flatnonzero(is_cut) + 1)
        self.axes.add_collection(LineCollection(lines, colors="0.25", lw=0.6, zorder=3, label="_coastlines"))


def _frame(latitude: Array, longitude: Array, shape: float, least_span: float) -> Box:
    """A box with a margin around the positions, whose east may lie past 180°. With no position, the whole globe."""
    is_known = np.isfinite(latitude + longitude)
    if not is_known.any():
        return Box(-180, -_MAX_LATITUDE, 180, _MAX_LATITUDE)
    west, east = longitude_range(longitude[is_known])
    south, north = float(latitude[is_known].min()), float(latitude[is_known].max())
    squeeze = _squeeze(Box(west, south, east, north))
    height = 1.12 * max(north - south, (east - west) * squeeze * shape, least_span)
    width = min(height / shape / squeeze, 360)
    x = 0 if east - west > 300 and width == 360 else (west + east) / 2
    y = (south + north) / 2
    return Box(x - width / 2, max(y - height / 2, -_MAX_LATITUDE), x + width / 2, min(y + height / 2, _MAX_LATITUDE))


def _squeeze(box: Box) -> float:
    """The length of a degree of longitude over that of a degree of latitude. A map of the world draws them alike."""
    if box.east - box.west > 120:
        return 1
    return max(float(np.cos(np.radians((box.south + box.north) / 2))), 0.2)


def _longitude_ticks(width: float) -> Locator:
    """A wide map's step must divide 180, or its labels would be uneven past the date line."""
    if width > 90:
        return MultipleLocator(60 if width > 140 else 30)
    return MaxNLocator(4, steps=[1, 2, 3, 5, 10])


def _label(degrees: float, sides: str) -> str:
    """Such as 27.5°S. The equator, 0° and 180° have no side."""
    degrees = round(degrees, 6)
    side = sides[int(degrees < 0)] if degrees % 180 else ""
    return f"{abs(degrees):g}°{side}"
