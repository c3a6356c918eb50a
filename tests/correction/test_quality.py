import numpy as np
import pytest

import kustream
from kustream.core.fields import FIELDS
from kustream.core.quality import Quality
from testbed.columns import ZERO, column, true_ze
from testbed.rain import as_source, library_of, ocean_profiles

BINS = np.arange(176)
HAIL_ALOFT = np.select([BINS < ZERO - 32, BINS <= ZERO], [-28888, 55], 45)
HAIL_TO_THE_GROUND = np.where(BINS < ZERO, -28888, 55)


@pytest.mark.parametrize("constraint", ["auto", "best", "matched"])
@pytest.mark.parametrize("zm", [HAIL_ALOFT, HAIL_TO_THE_GROUND], ids=["aloft", "to the ground"])
def test_hail_is_flagged_and_gives_no_absurd_number(correct_column, zm, constraint):
    result = correct_column(zm, 15, {"constraint": constraint}, PRE_binStormTop=ZERO - 31)
    assert result["quality_flag"] & Quality.HAIL_LIKELY and np.nanmax(result["ze"]) < 66
    assert max(result["rain_rate_near_surface_high"], result["rain_rate_surface_high"]) <= 300


@pytest.mark.parametrize(
    ("datasets", "is_hail"),
    [
        ({}, False),
        ({"CSF_flagHail": 1}, True),
        ({"CSF_flagHail": -99}, False),
        *(({"CSF_flagHeavyIcePrecip": value}, value in (8, 12, 16)) for value in (-99, 3, 4, 8, 12, 16)),
    ],
)
def test_the_granules_own_flags_count_and_heavy_rain_alone_is_no_hail(correct_column, datasets, is_hail):
    assert bool(correct_column(*column(true_ze(64)), **datasets)["quality_flag"] & Quality.HAIL_LIKELY) == is_hail


def test_heavy_rain_is_outside_a_library_of_light_rain_but_is_still_corrected(correct_column, tmp_path):
    light = library_of(tmp_path / "light", [as_source(ocean_profiles(300, 1, rain_dbz=25, is_convective=True)[0], "a")])
    zm, pia = column(true_ze(64))
    result = correct_column(zm, pia, library=light)
    assert result["quality_flag"] & Quality.OUTSIDE_LIBRARY and result["pia_best"] == pytest.approx(pia, abs=1.5)
    assert not correct_column(*column(true_ze(10)))["quality_flag"] & Quality.OUTSIDE_LIBRARY


def test_the_file_names_each_bit_as_cf_says(product, tmp_path):
    flag = kustream.open_products(product.write(tmp_path)).quality_flag
    named = dict(zip(flag.attrs["flag_meanings"].split(), flag.attrs["flag_masks"].tolist(), strict=True))
    assert named == {
        "srt_lower_bound": 1,
        "srt_conflict": 2,
        "beam_lost": 4,
        "hail_likely": 8,
        "uneven_beam": 16,
        "outside_library": 32,
    }


def test_each_long_name_makes_sense_alone():
    long_names = [field.long_name for field in FIELDS.values()]
    assert len(set(long_names)) == len(long_names)
    assert [name for name in long_names if "_" in name or " that bin" in name] == []
