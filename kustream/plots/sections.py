"""Height sections along one ray: measured Zm, corrected Ze, and their difference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kustream.core.arrays import Array
from kustream.core.noise import ECHO_DBZ
from kustream.core.profiles import BINS, heights_m
from kustream.plots.derived import bin_kinds, is_continued_below_echo

_TERRAIN: dict[str, Any] = {"facecolor": "#8a6d4b", "lw": 0}
_CLUTTER: dict[str, Any] = {"facecolor": (1, 1, 1, 0.45), "edgecolor": "0.35", "hatch": "////", "lw": 0}
_LOST: dict[str, Any] = _CLUTTER | {"hatch": "...."}
_ZERO_DEG: dict[str, Any] = {"color": "#d1002d", "lw": 1.2}
_NOISE = "#e4e4e4"


def draw_sections(figure: FigureBase, section: Mapping[str, Array], attributes: Mapping[str, Any]) -> None:
    """`section` has a product's variables for the profiles of one ray."""
    columns = _Columns(section)
    kinds = bin_kinds(section, attributes)
    zm = np.where(kinds.measured, section["zm"], np.nan)
    ze = np.where(kinds.measured | kinds.estimated, section["ze"], np.nan)
    # Ze − Zm means nothing where Zm is only noise, below a lost beam.
    is_lost = is_continued_below_echo(section, attributes)
    difference = np.where(is_lost[:, None], ze - zm, ze - section["zm"])
    reflectivity = {"cmap": "viridis_r", "vmin": ECHO_DBZ, "vmax": max(35, np.nan_to_num(ze).max())}
    correction = {"cmap": "magma_r", "vmin": 0, "vmax": max(0.5, np.nan_to_num(difference).max())}
    panels: list[tuple[str, Array, dict[str, Any], str]] = [
        ("Measured Zm", zm, reflectivity, "dBZ"),
        ("Corrected Ze", ze, reflectivity, "dBZ"),
        ("Ze − Zm", difference, correction, "dB"),
    ]
    for axes, (title, values, style, unit) in zip(figure.subplots(1, 3), panels, strict=True):
        columns.draw(axes, np.where(kinds.noise, 0, np.nan), cmap=ListedColormap([_NOISE]))
        figure.colorbar(columns.draw(axes, values, label=title, **style), label=unit)
        columns.draw_levels(axes, is_lost)
        axes.set_title(f"{title}, ray {section['ray'][0]}", fontsize=11)
    handles = [
        Line2D([], [], label="0 °C level", **_ZERO_DEG),
        Patch(facecolor=_NOISE, label="noise only"),
        Patch(label="clutter zone: estimated, not measured", **_CLUTTER),
        Patch(label="terrain, where it rains", **_TERRAIN),
    ]
    if is_lost.any():
        handles.insert(3, Patch(label="beam lost: estimated", **_LOST))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9)


class _Columns:
    """Places each profile at its scan, with its own heights. Scans with no profile stay blank."""

    def __init__(self, section: Mapping[str, Array]) -> None:
        self._section = section
        self._offset, self._zenith = (np.nan_to_num(section[name]) for name in ("ellipsoid_bin_offset", "zenith_angle"))
        self._sides = (section["scan"][:, None] + np.array([-0.5, 0.5])).ravel()

    def draw(self, axes: Axes, values: Array, **style: Any) -> QuadMesh:
        """`values` is (profile, bin). An empty cell joins each column of the mesh to the next."""
        edges_km = heights_m(np.arange(BINS + 1) - 0.5, self._offset[:, None], self._zenith[:, None]) / 1000
        cells = np.full((2 * len(values) - 1, BINS), np.nan)
        cells[::2] = values
        x, y = np.broadcast_arrays(self._sides[:, None], edges_km.repeat(2, axis=0))
        return axes.pcolormesh(x, y, cells, shading="flat", rasterized=True, **style)

    def draw_levels(self, axes: Axes, is_lost: Array) -> None:
        """The terrain, the zones of estimates and the 0 °C level; and the axes' limits. `is_lost` is (profile,)."""
        surface, clean = self._km("bin_surface", 0.5), self._km("bin_clutter_free_bottom", 0.5)
        floor = np.fmin.reduce(surface, initial=0) - 0.4
        ceiling = np.fmax.reduce(self._km("bin_storm_top", -0.5), initial=3) + 0.7
        x = self._steps_x()
        axes.fill_between(x, self._steps(surface), self._steps(clean), label="_clutter", **_CLUTTER)
        if is_lost.any():
            lowest_echo = np.where(is_lost, self._km("bin_near_surface", 0.5), np.nan)
            axes.fill_between(x, self._steps(clean), self._steps(lowest_echo), label="_beam_lost", **_LOST)
        axes.fill_between(x, floor, self._steps(surface), label="_terrain", **_TERRAIN)
        zero_deg = self._km("bin_zero_deg", 0)
        axes.plot(x, self._steps(np.where(zero_deg > surface, zero_deg, np.nan)), label="_zero_deg", **_ZERO_DEG)
        axes.set(xlabel="scan", ylabel="height (km)", ylim=(floor, ceiling), xlim=(x.min() - 1, x.max() + 1))
        axes.locator_params("x", integer=True)

    def _km(self, name: str, bins_lower: float) -> Array:
        """The height of each profile's bin of that name; NaN where it is unknown or past the last bin."""
        bins = self._section[name]
        heights = heights_m(bins + bins_lower, self._offset, self._zenith) / 1000
        return np.where((bins >= 0) & (bins < BINS), heights, np.nan)

    def _steps_x(self) -> Array:
        """Three points for each profile: its left side, and its right side twice."""
        return np.ravel(self._sides.reshape(-1, 2)[:, [0, 1, 1]])

    def _steps(self, values: Array) -> Array:
        """The heights at `_steps_x`. The third point is NaN before a dry scan, which breaks the line there."""
        is_before_gap = np.diff(self._section["scan"], append=-1) != 1
        return np.column_stack([values, values, np.where(is_before_gap, np.nan, values)]).ravel()
