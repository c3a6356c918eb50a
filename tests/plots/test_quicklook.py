from dataclasses import replace

import h5py
import numpy as np
import pytest

import kustream
from kustream.core.quality import Quality
from kustream.plots import coastlines
from testbed.needs import REPOSITORY
from testbed.site import kustream as command

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:the library is too small:kustream.KustreamWarning",
    "ignore::ResourceWarning",  # It comes when garbage is collected, which may be another test's.
)


def changed(product, **variables):
    return replace(product, variables=product.variables | variables)


def moved_to(product, latitude, longitude):
    east = product["longitude"] - product["longitude"].mean()
    north = product["latitude"] - product["latitude"].mean()
    return changed(product, latitude=latitude + north, longitude=(longitude + east + 180) % 360 - 180)


def shore_points(axes):
    (lines,) = [collection for collection in axes.collections if collection.get_label() == "_coastlines"]
    return np.concatenate([np.empty((0, 2)), *lines.get_segments()]), lines.get_segments()


@pytest.mark.parametrize("profiles", [None, 1, 0])
def test_a_picture_is_drawn_for_any_number_of_profiles(product, profiles):
    variables = {name: values[:profiles] for name, values in product.variables.items()}
    figure = kustream.Product(variables, product.attributes | {"granule": r"$\broken{$"}).plot()
    assert figure._repr_png_()
    assert ("no raining land profile" in figure.get_suptitle()) == (profiles == 0)
    assert "2020-01-11 00:00 UTC" in figure.get_suptitle()


def test_sections_draw_neither_noise_nor_clutter_as_measured(brisbane, brisbane_library):
    product = kustream.correct(brisbane, brisbane_library)
    figure, rows = product.plot(ray=28), product["ray"] == 28
    drawn = {part.get_label(): part for axes in figure.axes for part in (*axes.collections, *axes.lines)}
    zm, ze = (drawn[name].get_array()[::2] for name in ("Measured Zm", "Corrected Ze"))
    is_clutter = np.arange(176) > product["bin_clutter_free_bottom"][rows, None]
    is_noise = product["zm"][rows] < 10
    assert is_noise.sum() > 100 and zm.mask[is_noise | is_clutter].all() and ze.mask[is_noise].all()
    is_strong = product["zm"][rows] > 22
    assert not zm.mask[is_strong & ~is_clutter].any() and not ze.mask[is_clutter].all()
    with h5py.File(brisbane) as file:
        zero_deg, ground = (
            file[name][:, 28][product["scan"][rows]] for name in ("NS/VER/heightZeroDeg", "NS/PRE/elevation")
        )
    np.testing.assert_allclose(drawn["_zero_deg"].get_ydata()[::3], zero_deg / 1000, atol=0.13)
    highest = max(path.vertices[:, 1].max() for path in drawn["_terrain"].get_paths())
    assert highest == pytest.approx(ground.max() / 1000, abs=0.25)


def test_the_quality_map_counts_every_flag_and_colours_by_the_rarest(product):
    flags = np.zeros(len(product), np.int8)
    flags[:10] = Quality.UNEVEN_BEAM
    flags[0] |= Quality.HAIL_LIKELY
    footprints = changed(product, quality_flag=flags).plot("quality_flag").axes[0].collections[-1]
    labels = [label.get_text() for label in footprints.colorbar.ax.get_yticklabels()]
    drawn = dict(zip(labels, np.bincount(footprints.get_array().astype(int), minlength=len(labels)), strict=True))
    assert (drawn["hail_likely\n1"], drawn["uneven_beam\n10"], drawn["beam_lost\n0"]) == (1, 9, 0)


def test_a_box_zooms_in_to_footprints_of_their_true_size(product):
    latitude, longitude = product["latitude"][0], product["longitude"][0]
    box = [longitude - 0.3, latitude - 0.3, longitude + 0.3, latitude + 0.3]
    axes = product.plot("pia", bbox=box).axes[0]
    footprints = axes.collections[-1]
    assert axes.get_xlim() == pytest.approx(box[::2]) and 0 < len(footprints.get_offsets()) < len(product)
    assert footprints.get_heights()[0] * 111.2 == pytest.approx(5.2, abs=0.3)
    with pytest.raises(kustream.ConfigError, match="is no box"):
        product.plot(bbox="1,2,1,3")


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_an_older_product_is_drawn_and_says_that_its_swath_is_unknown(release):
    product = kustream.read_product(REPOSITORY / "tests" / "stored" / release / "SYNTHETIC.kustream.nc")
    assert product.plot()._repr_png_()
    assert "Swath not recorded" in product.plot("pia").legends[0].texts[-1].get_text()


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
