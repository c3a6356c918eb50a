"""A swath's outline, from the granule to the colours on the map."""

import json

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

import kustream
from kustream.granules.opening import open_granule
from kustream.plots import maps
from kustream.plots.swaths import swath_area, swath_stretches
from kustream.products.outline import swath_outline
from testbed.granules import contents, edited, write_hdf5


def is_inside(outline, latitude, longitude):
    area = swath_area(swath_stretches({"swath_outline": outline}), -180, 180)
    points = np.column_stack([np.ravel(longitude), np.ravel(latitude)])
    return area.contains_points(points).reshape(np.shape(latitude))


def outline_of(path):
    with open_granule(path) as granule:
        return swath_outline(granule)


def orbit_positions(scans):
    """Latitude and longitude, (scan, 49), under an orbit inclined by 65°. It crosses the date line."""
    along, across = np.arange(scans)[:, None] * 2 * np.pi / 7925, np.linspace(-120, 120, 49) / 6371
    x, y, z = np.broadcast_arrays(np.cos(across) * np.cos(along), np.cos(across) * np.sin(along), np.sin(across))
    tilt = np.radians(65)
    y, z = y * np.cos(tilt) - z * np.sin(tilt), y * np.sin(tilt) + z * np.cos(tilt)
    return np.degrees(np.arcsin(z)), (np.degrees(np.arctan2(y, x)) + 100 + 180) % 360 - 180


@pytest.fixture(scope="module")
def orbit(granule, tmp_path_factory):
    """A third of an orbit. Scans 500 to 519 are bad, and 100 scans after the 1000th are missing from the file."""
    header, arrays = contents(granule)
    arrays = {name: np.zeros((2600, *old.shape[1:]), old.dtype) for name, old in arrays.items() if old.ndim < 3}
    latitude, longitude = orbit_positions(2700)
    kept = np.delete(np.arange(2700), np.s_[1000:1100])
    seconds = (kept * 0.7).astype(int)
    arrays |= {"Latitude": latitude[kept], "Longitude": longitude[kept]}
    times = {"Year": 2020, "Month": 1, "DayOfMonth": 1, "Minute": seconds // 60, "Second": seconds % 60}
    for part, values in times.items():
        arrays[f"ScanTime/{part}"][:] = values
    arrays["scanStatus/dataQuality"][500:520] = 1
    folder = tmp_path_factory.mktemp("orbit")
    path = write_hdf5(folder / "flat.h5", header, arrays)
    with edited(path, folder / "orbit.h5") as swath:
        for name in ("PRE/zFactorMeasured", "VER/attenuationNP"):
            swath.create_dataset(name, (2600, 49, 176), "f4", compression="gzip")
    return folder / "orbit.h5"


def test_the_outline_holds_the_good_scans_and_nothing_else(orbit):
    outline, (latitude, longitude) = outline_of(orbit), orbit_positions(2700)
    is_good = np.ones(2700, bool)
    is_good[500:520] = is_good[1000:1100] = False
    inside = is_inside(outline, latitude, longitude)
    assert len(outline) < 2500 and (np.abs(np.diff(longitude[:, 24])) > 300).any()
    assert inside[is_good, 1:-1].all() and not inside[~is_good].any()
    beyond = 3 * latitude[:, 0] - 2 * latitude[:, 1], 3 * longitude[:, 0] - 2 * longitude[:, 1]
    assert not is_inside(outline, *beyond)[np.abs(longitude[:, 0]) < 179].any()


def test_the_outline_stays_small_with_many_gaps_and_is_empty_with_no_position(orbit, tmp_path):
    with edited(orbit, tmp_path / "gaps.h5") as swath:
        swath["scanStatus/dataQuality"][::3] = 1
    assert len(json.loads(outline_of(tmp_path / "gaps.h5"))) == 100
    with edited(orbit, tmp_path / "lost.h5") as swath:
        swath["Latitude"][...] = -9999.9
    assert outline_of(tmp_path / "lost.h5") == "[]"


def test_dry_land_ocean_and_the_unobserved_have_their_own_colours(brisbane, brisbane_library, tmp_path):
    product = kustream.correct(brisbane, brisbane_library)
    product.to_xarray().to_netcdf(tmp_path / "saved.nc")
    figure = kustream.read_product(tmp_path / "saved.nc").plot("rain_rate")
    (canvas := FigureCanvasAgg(figure)).draw()
    image = np.asarray(canvas.buffer_rgba())[::-1] / 255
    for position, colour in (
        ((151.6, -26), maps.LAND),
        ((154.2, -28), maps.WATER),
        ((150.5, -28), maps.UNOBSERVED_LAND),
        ((155, -26), maps.UNOBSERVED_WATER),
    ):
        x, y = figure.axes[0].transData.transform(position).astype(int)
        assert to_hex(image[y, x, :3]) == colour
