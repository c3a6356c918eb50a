"""The geometry and the averages, on a SYNTHETIC storm."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kustream
from kustream.ground.matching import ku_to_s_dbz, match_volumes
from kustream.ground.overpasses import Radar, group_by_radar
from kustream.ground.radar_files import read_header
from kustream.ground.satellite import GranuleFinder, bin_positions, melting_layer_m, nadir_points, read_columns
from kustream.ground.sweeps import read_volume
from kustream.ground.volumes import AVERAGED_FIELDS
from testbed.granules import edited

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def radar(odim):
    return group_by_radar([read_header(odim)])[0]


@pytest.fixture(scope="module")
def columns(pair, radar):
    return read_columns(pair.product, GranuleFinder([pair.granule]), radar)


@pytest.fixture(scope="module")
def volume(radar):
    whole = read_volume(radar.files[0], None, 0, 200_000)
    return replace(whole, sweeps=whole.sweeps[1:2])


@pytest.mark.parametrize("rays", [slice(None), slice(30, 49), slice(0, 10)])
def test_a_ray_leans_towards_nadir_even_if_the_subset_lacks_it(rays):
    angle_deg = (np.arange(49) - 24) * 0.75
    across = np.array([0.6, -0.8])
    footprints = (407_000 * np.tan(np.radians(angle_deg))[:, None] * across + [9000, 4000])[rays]
    nadir = nadir_points(footprints[None], np.abs(angle_deg[rays])[None])
    positions = bin_positions(footprints, np.repeat(nadir, len(footprints), axis=0), np.abs(angle_deg[rays]))
    np.testing.assert_allclose(positions[:, -1], footprints)
    lean_m = 10_000 * np.sin(np.radians(angle_deg[rays]))[:, None] * across
    np.testing.assert_allclose(positions[:, -81], footprints - lean_m, atol=1)


def test_ku_is_converted_as_rain_snow_or_hail():
    """Cao's polynomials at 40 dBZ."""
    height_m = np.array([[1000, 6000, np.nan]] * 2)
    converted = ku_to_s_dbz(np.full((2, 3), 40.0), height_m, (3500, 4200), np.array([False, True]))
    np.testing.assert_allclose(converted, [[38.96, 41.54, np.nan], [38.96, 42.98, np.nan]], atol=0.01)


def test_the_melting_layer_is_the_bright_band_or_else_lies_about_the_zero_level():
    heights, widths = np.array([4000.0] * 10 + [np.nan, 0]), np.full(12, 600.0)
    assert melting_layer_m(heights, widths, 3000) == (3700, 4300)
    assert melting_layer_m(heights[5:], widths[5:], 3000) == (2250, 3250)


def test_a_gap_in_one_field_takes_its_bins_from_all(columns, volume):
    dbz = np.repeat(columns.dbz[:1], len(AVERAGED_FIELDS), axis=0)
    whole = match_volumes(replace(columns, dbz=dbz), volume)
    dbz[1, :, ::9], dbz[2, :, 4::9] = np.nan, -5
    matched = match_volumes(replace(columns, dbz=dbz), volume)
    assert len(matched) > 500 and matched["bins"].mean() < 0.9 * whole["bins"].mean()
    for name in AVERAGED_FIELDS:
        np.testing.assert_array_equal(matched[name], matched["zm"])


def test_the_ground_is_a_linear_mean_of_the_gates_within_the_footprint(columns, volume):
    sweep, matched = volume.sweeps[0], match_volumes(columns, volume)
    azimuth = np.radians(sweep.azimuth_deg)[:, None]
    distance = sweep.range_m * np.cos(np.radians(sweep.elevation_deg))
    errors = []
    for one in matched[::20]:
        is_near = np.hypot(distance * np.sin(azimuth) - one["east"], distance * np.cos(azimuth) - one["north"]) < 2500
        errors.append(one["ground"] - 10 * np.log10(np.nanmean(10 ** (sweep.dbz[is_near] / 10))))
    assert np.percentile(np.abs(errors), 75) < 0.001  # The Earth's curve moves a gate across the rim of a few.


def test_nothing_is_matched_beyond_the_last_gate(columns, volume):
    sweep = volume.sweeps[0]
    short = replace(volume, sweeps=[replace(sweep, range_m=sweep.range_m[:50], dbz=sweep.dbz[:, :50])])
    matched = match_volumes(columns, short)
    assert 49_000 < np.hypot(matched["east"], matched["north"]).max() < 50_700


def test_the_granule_is_found_by_content(pair, radar, granule, odim, tmp_path):
    with edited(pair.granule, impostor := tmp_path / pair.granule.name) as swath:
        swath["PRE/zFactorMeasured"][...] += 1
    (renamed := tmp_path / "renamed").symlink_to(pair.granule)
    assert read_columns(pair.product, GranuleFinder([impostor, odim, granule, renamed]), radar).granule == renamed
    with pytest.raises(kustream.GranuleError, match="its measurements differ"):
        read_columns(pair.product, GranuleFinder([impostor, granule]), radar)


def test_an_export_is_not_taken_for_the_official_product(pair, radar, tmp_path):
    exported = kustream.export(pair.product, pair.granule, tmp_path)
    with pytest.raises(kustream.GranuleError, match="an export of kustream"):
        read_columns(pair.product, GranuleFinder([exported]), radar)


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_products_of_older_formats_can_be_compared(release, tmp_path):
    product = kustream.read_product(STORED / release / "SYNTHETIC.kustream.nc")
    site = Radar("", float(product["latitude"][0]), float(product["longitude"][0]), "S")
    with pytest.raises(kustream.GranuleError, match="missing datasets: SLV/zFactorFinal, SLV/piaFinal"):
        read_columns(product, GranuleFinder([STORED / release / "SYNTHETIC.h5"]), site)
    with edited(STORED / release / "SYNTHETIC.h5", granule := tmp_path / "granule") as swath:
        swath["SLV/zFactorFinal"], swath["SLV/piaFinal"] = swath["PRE/zFactorMeasured"][()], swath["SRT/pathAtten"][()]
    found = read_columns(product, GranuleFinder([granule]), site)
    assert np.isfinite(found.dbz).all(axis=0).any() and np.isfinite(found.melting_layer_m).all()
    np.testing.assert_array_equal(found.pia_kustream, found.product["pia"])
