"""A library learns how far SRT is off over land."""

import numpy as np
import pytest

import kustream
from testbed.granules import edited


def with_land_srt(source, target, scale_db, *, heavy_db=0):
    """SRT states 1 dB everywhere over land. Its real error is Student's t, with a scale that depends on the angle."""
    with edited(source, target) as swath:
        is_land, pia = swath["PRE/landSurfaceType"][()] >= 100, swath["SLV/piaFinal"][()]
        error = np.random.default_rng(pia.size).standard_t(4, pia.shape) * scale_db(swath["PRE/localZenithAngle"][()])
        srt = pia + error + heavy_db * (pia > 1)
        for name in ("SRT/pathAtten", "SRT/reliabFactor"):
            swath[name][...] = np.where(is_land, srt, swath[name][()])
    return target


def by_angle(zenith_deg):
    return np.where(zenith_deg < 5, 5.0, 0.8)


@pytest.fixture(scope="module")
def sources(granules, tmp_path_factory):
    folder = tmp_path_factory.mktemp("srt")
    return [with_land_srt(path, folder / path.name, by_angle, heavy_db=30) for path in granules[:4]]


def test_it_is_learned_by_angle_from_light_rain_and_widens_the_interval(sources, tmp_path):
    kustream.build_library(sources, tmp_path, jobs=1)
    product = kustream.correct(sources[0], tmp_path)
    scale_db, is_land = (product["pia_srt_high"] - product["pia_srt"]) / 2.132, product["surface"] == 1
    assert scale_db[is_land] == pytest.approx(by_angle(product["zenith_angle"][is_land]), rel=0.3)


def test_an_append_learns_what_one_build_does_and_a_repeat_counts_once(sources, tmp_path):
    kustream.build_library(sources, tmp_path / "whole", jobs=1)
    for part in (sources[:2], sources[1:]):
        kustream.build_library(part, tmp_path / "parts", append=True, jobs=1)
    whole, parts = (kustream.open_library(tmp_path / name).info() for name in ("whole", "parts"))
    assert (parts["srt_error"], parts["id"]) == (whole["srt_error"], whole["id"])


def test_libraries_that_differ_only_in_it_have_other_ids(granule, tmp_path):
    for name, scale_db in (("a", 1), ("b", 4)):
        kustream.build_library(with_land_srt(granule, tmp_path / "g.h5", lambda _, s=scale_db: s), tmp_path / name)
    assert kustream.open_library(tmp_path / "a").info()["id"] != kustream.open_library(tmp_path / "b").info()["id"]


def test_with_no_land_rays_the_default_applies(library, sources):
    product = kustream.correct(sources[0], library)
    scale_db = (product["pia_srt_high"] - product["pia_srt"]) / 2.132
    assert scale_db == pytest.approx(np.where(product["surface"] == 2, 1.2, 2.0), rel=1e-3)
    assert "too few land rays" in repr(kustream.open_library(library))
