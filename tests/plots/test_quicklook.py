import io
from dataclasses import replace

import matplotlib.image
import numpy as np
import pytest

import kustream
from kustream.plots import coastlines
from testbed.site import kustream as command

pytestmark = pytest.mark.filterwarnings("error")


def changed(product, **variables):
    return replace(product, variables=product.variables | variables)


def moved_to(product, latitude, longitude):
    east = product["longitude"] - product["longitude"].mean()
    north = product["latitude"] - product["latitude"].mean()
    return changed(product, latitude=latitude + north, longitude=(longitude + east + 180) % 360 - 180)


def shore_points(axes):
    (lines,) = [collection for collection in axes.collections if collection.get_label() == "_coastlines"]
    return np.concatenate([np.empty((0, 2)), *lines.get_segments()]), lines.get_segments()


@pytest.mark.parametrize(("profiles", "coloured"), [(None, True), (1, True), (0, False)])
def test_a_picture_is_drawn_for_any_number_of_profiles(product, profiles, coloured):
    variables = {name: values[:profiles] for name, values in product.variables.items()}
    figure = kustream.Product(variables, product.attributes | {"granule": r"$\broken{$"}).plot()
    image = matplotlib.image.imread(io.BytesIO(figure._repr_png_()))
    assert ((image[..., 0] != image[..., 2]).mean() > 0.01) == coloured


def test_a_map_across_the_date_line_is_small_and_has_fijis_shores_on_both_sides(product):
    axes = moved_to(product, -16.6, 180).plot("rain_rate").axes[0]
    (west, east), (points, lines) = axes.get_xlim(), shore_points(axes)
    spots = axes.collections[-1].get_offsets()[:, 0]
    assert east - west < 6 and west < spots.min() < 180 < spots.max() < east
    assert ((points[:, 0] > west) & (points[:, 0] < 180)).any() and ((points[:, 0] > 180) & (points[:, 0] < east)).any()
    assert not any(((line[1:, 0] == 180) & (line[:-1, 0] == 180)).any() for line in lines)
    assert axes.xaxis.get_major_formatter()(180.5) == "179.5°W"


def test_a_map_at_the_turning_point_is_true_to_scale(product):
    axes = moved_to(product, 65, -23).plot("pia").axes[0]
    assert axes.get_aspect() == pytest.approx(1 / np.cos(np.radians(65)), rel=0.02)
    assert np.hypot(*(shore_points(axes)[0] - (-24.05, 64.87)).T).min() < 0.1  # The tip of Snæfellsnes.


def test_without_the_map_data_it_still_draws(product, monkeypatch):
    monkeypatch.setattr(coastlines, "data_folder", lambda: None)
    assert not len(shore_points(moved_to(product, 65, -23).plot("match_flag").axes[0])[0])


def test_what_cannot_be_drawn_is_named(product):
    with pytest.raises(kustream.ConfigError, match="choose rain_rate"):
        product.plot("ze")


@pytest.mark.slow
def test_many_products_on_one_map(product, granules, library, tmp_path):
    for made in (product, kustream.correct(granules[1], library)):
        made.write(tmp_path)
    command("plot", tmp_path, "--variable", "rain_rate", "--out", tmp_path / "map.svg")
    assert "2 granules" in (tmp_path / "map.svg").read_text() and "mm/h" in (tmp_path / "map.svg").read_text()
