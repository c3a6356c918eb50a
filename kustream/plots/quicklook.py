"""Pictures of products: maps and height sections of one, or one map of many."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError
from kustream.core.fields import FIELDS
from kustream.plots.derived import followed_pia
from kustream.plots.drawable import Drawable
from kustream.plots.figures import Picture
from kustream.plots.maps import Map
from kustream.plots.product_maps import RAIN, Layer, add_background_legend, draw_layer
from kustream.plots.sections import draw_sections
from kustream.plots.swaths import swath_stretches
from kustream.sources.selection import Box, Selection

_HALF_WINDOW_SCANS = 150
"""An overview shows this many scans on each side of its centre. A whole orbit would shrink each storm to a dot."""


def draw_products(
    products: Iterable[Drawable], variable: str | None = None, *, ray: int | None = None, box: Box | None = None
) -> Figure:
    """One map of `variable`; or, for a single product and no variable, an overview with sections along `ray`."""
    products = iter(products)
    first, second = next(products), next(products, None)
    if second is None and variable is None and first.attributes.get("granules", 1) == 1:
        return _overview(first, ray, box)
    if ray is not None:
        raise ConfigError("a ray chooses the section of a single product's overview; a map has none")
    name = _variable_name(variable) if variable else _default_variable(first)
    return _single_map(itertools.chain([first], [] if second is None else [second], products), name, box)


def parse_map_box(bbox: str | Sequence[float] | None) -> Box | None:
    """From what a user typed or passed: west, south, east and north. Raises `ConfigError`."""
    return Selection.of(bbox=bbox).box


@dataclass
class _Coverage:
    """Where and when the products of a picture observed."""

    granules: list[str] = field(default_factory=list)
    times_ms: list[int] = field(default_factory=list)
    stretches: list[Array] = field(default_factory=list)
    has_swaths: bool = True
    is_filtered: bool = False
    is_synthetic: bool = False

    def add(self, product: Drawable, shown: Array) -> None:
        """`shown` has the rows in the picture. With none, the granule's own times stand in for theirs."""
        attributes, stretches = product.attributes, swath_stretches(product.attributes)
        self.granules.append(attributes["granule"])
        granule_times = [attributes.get("first_scan_time", -1), attributes["last_scan_time"]]
        times = product["time"][shown] if len(shown) else granule_times
        self.times_ms += [int(time) for time in (np.min(times), np.max(times)) if time >= 0]
        self.stretches += stretches or []
        self.has_swaths &= stretches is not None
        self.is_filtered |= len(product) < attributes.get("profiles", 0)
        self.is_synthetic |= bool(attributes["synthetic"])

    def figure(self, size: tuple[float, float], remark: str = "") -> Figure:
        name = self.granules[0] if len(self.granules) == 1 else f"{len(self.granules):,} granules"
        details = "; ".join(filter(None, [_period(self.times_ms), remark]))
        return Picture.titled(f"{name}\n{details}".rstrip(), size, is_synthetic=self.is_synthetic)

    def map_of(self, axes: Axes, latitude: Array, longitude: Array, shape: float, box: Box | None) -> Map:
        """The map frames these positions, or the swaths if there are none."""
        if not len(latitude) and self.stretches:
            longitude, latitude = np.concatenate(self.stretches).reshape(-1, 2).T
        chart = Map(axes, latitude, longitude, shape=shape, box=box)
        if self.has_swaths:
            chart.show_swaths(self.stretches)
        return chart

    def add_legend(self, figure: FigureBase, layers: list[Layer]) -> None:
        add_background_legend(figure, layers, has_swaths=self.has_swaths, is_filtered=self.is_filtered)


def _single_map(products: Iterable[Drawable], name: str, box: Box | None) -> Figure:
    """Only three columns of each product are kept, so that years of products fit in memory."""
    coverage, columns = _Coverage(), []
    for product in products:
        if name not in product.variables:
            granule = product.attributes["granule"]
            raise ConfigError(f"the product of {granule} has no {name}; correct its granule again")
        rows = _rows_in(product, box)
        coverage.add(product, rows)
        columns.append([product[part][rows] for part in ("latitude", "longitude", name)])
    layer = Layer(name, *map(np.concatenate, zip(*columns, strict=True)))
    figure = coverage.figure((10, 7.4), "" if len(layer.values) else "no raining land profile")
    draw_layer(coverage.map_of(figure.subplots(), layer.latitude, layer.longitude, 0.7, box), layer)
    coverage.add_legend(figure, [layer])
    return figure


def _overview(product: Drawable, ray: int | None, box: Box | None) -> Figure:
    """The stretch around the most attenuated profile, and a section along `ray` or its most attenuated ray."""
    inside = _rows_in(product, box)
    candidates = inside if ray is None else inside[product["ray"][inside] == ray]
    if ray is not None and not len(candidates):
        raise ConfigError(f"ray {ray} has no raining land profile in this {'box' if box else 'product'}")
    if not len(candidates):
        return _single_map([product], _default_variable(product), box)
    pia = followed_pia(product.variables, product.attributes)
    centre = product["scan"][candidates[np.argmax(np.nan_to_num(pia[candidates]))]]
    rows = inside[np.abs(product["scan"][inside] - centre) <= _HALF_WINDOW_SCANS]
    if ray is None:
        rays, ray_index = np.unique(product["ray"][rows], return_inverse=True)
        ray = rays[np.argmax(np.bincount(ray_index, np.nan_to_num(pia[rows])))]
    section = rows[product["ray"][rows] == ray]
    section = section[np.argsort(product["scan"][section])]

    coverage = _Coverage()
    coverage.add(product, rows)
    remark = f"{len(rows):,} of its {len(product):,} profiles" if len(rows) < len(product) else ""
    figure = coverage.figure((13, 8.4), remark)
    upper, lower = figure.subfigures(2, 1, squeeze=False)[:, 0]
    _draw_overview_maps(upper, product, coverage, rows, section, box)
    draw_sections(lower, {name: values[section] for name, values in product.variables.items()}, product.attributes)
    return figure


def _draw_overview_maps(
    figure: FigureBase, product: Drawable, coverage: _Coverage, rows: Array, section: Array, box: Box | None
) -> None:
    """The rain, the PIA that Ze follows, and the flags. A dashed line marks the section."""
    latitude, longitude = product["latitude"], product["longitude"]
    flag = "quality_flag" if "quality_flag" in product.variables else "match_flag"
    values = product.variables | {"pia": followed_pia(product.variables, product.attributes)}
    names, layers = [name for name in (RAIN, "pia", flag) if name in values], []
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        chart = coverage.map_of(axes, latitude[rows], longitude[rows], 0.95, box)
        shown = _rows_in(product, chart.box)  # More than `rows`: rain left out of the margin would read as dry.
        layers.append(Layer(name, latitude[shown], longitude[shown], values[name][shown]))
        draw_layer(chart, layers[-1], "PIA that Ze follows" if name == "pia" else None)
        axes.plot(chart.x(longitude[section]), latitude[section], color="black", lw=0.8, ls="--", zorder=4)
    coverage.add_legend(figure, layers)


def _rows_in(product: Drawable, box: Box | None) -> Array:
    if box is None:
        return np.arange(len(product))
    return np.flatnonzero(box.holds(product["latitude"], product["longitude"]))


def _default_variable(product: Drawable) -> str:
    return RAIN if RAIN in product.variables else "pia"


def _variable_name(given: str) -> str:
    name = RAIN if given.lower().replace("-", "_") in ("rain", "rain_rate") else given
    if name not in FIELDS or FIELDS[name].per_bin:
        raise ConfigError(
            f"cannot map {given!r}; choose rain_rate, pia_best, ze_near_surface, quality_flag, match_flag or another "
            "variable with one value for each profile"
        )
    return name


def _period(times_ms: list[int]) -> str:
    """Such as "2020-01-12 00:00 to 00:01 UTC"."""
    if not times_ms:
        return ""
    first, last = (str(np.datetime64(time // 60_000, "m")).replace("T", " ") for time in (min(times_ms), max(times_ms)))
    if first == last:
        return f"{first} UTC"
    first_day = first.partition(" ")[0]
    return f"{first} to {last.removeprefix(first_day).strip()} UTC"
