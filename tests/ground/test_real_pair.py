"""The Brisbane overpass and Mt Stapylton's volume, against what two independent matchers found."""

import json
import warnings

import pytest
import xradar

import kustream
from testbed.granules import measured, ocean_as_land
from testbed.needs import REPOSITORY

REFERENCE = {
    "below_melting": (1801, {"zm": (2.27, 2.3), "official": (2.91, 2.4)}),
    "light_stratiform": (615, {"zm": (1.54, 1.2), "official": (1.89, 1.2)}),
}


@pytest.fixture(scope="module")
def all_rays(brisbane, brisbane_library, tmp_path_factory):
    granule = ocean_as_land(brisbane, tmp_path_factory.mktemp("all-rays") / brisbane.name)
    return kustream.correct(granule, brisbane_library), granule


@pytest.mark.parametrize("form", ["ODIM", "CfRadial 1"])
def test_the_reference_is_reproduced_and_cannot_rank(form, all_rays, tmp_path):
    volume = measured("ground/IDR66_20141206_094829.vol.h5")
    if form != "ODIM":
        with warnings.catch_warnings(action="ignore"):
            xradar.io.to_cfradial1(xradar.io.open_odim_datatree(volume), volume := tmp_path / "volume.nc")
    with pytest.warns(kustream.KustreamWarning, match="taken as S band"):
        report = json.loads(kustream.compare(*all_rays, volume).report)
    for name, (count, fields) in REFERENCE.items():
        group = report["groups"][name]
        assert group["count"] == pytest.approx(count, rel=0.06)
        for field, (bias_db, sd_db) in fields.items():
            assert group[field]["bias_db"] == pytest.approx(bias_db, abs=0.15)
            assert group[field]["sd_db"] == pytest.approx(sd_db, abs=0.2)
    assert report["calibration_offset_db"] == pytest.approx(1.89, abs=0.15)
    assert report["pairs"][0]["format"] == form
    assert report["pairs"][0]["melting_layer_m"] == pytest.approx([3624, 4228], abs=15)
    assert not report["ranking"]["can_rank"] and report["verdict"].startswith("These data cannot rank")
    if form == "ODIM":
        rain, manual = report["groups"]["below_melting"], (REPOSITORY / "docs" / "ground.md").read_text()
        assert f"{rain['count']:,} below" in manual and f"official {rain['official']['bias_db']:+.2f}" in manual
