"""Each format, written here from one SYNTHETIC volume, reads back as that volume."""

import gzip
import os
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray
import xradar

from kustream import GranuleError
from kustream.ground.overpasses import group_by_radar
from kustream.ground.radar_files import read_header
from kustream.ground.sweeps import read_volume
from testbed.ground import AZIMUTHS_DEG, RANGES_M, write_nexrad, write_odim


@pytest.fixture(scope="module")
def volume(pair):
    return replace(pair.volume, dbz=pair.volume.dbz[:2], elevations_deg=(0.5, 1.3))


def read(path, field=None, later_ms=0):
    file = read_header(path)
    return read_volume(file, field, file.time_ms + later_ms, 200_000)


def converted(save):
    def write(path, volume):
        save(xradar.io.open_odim_datatree(write_odim(path.with_name("source"), volume)), str(path))

    return write


def classic_cfradial(path, volume):
    """As older programs write it: netCDF-3, a field name of their own, and times in seconds."""
    converted(xradar.io.to_cfradial1)(path, volume)
    dataset = xarray.load_dataset(path).rename(DBZH="ZH_F").drop_encoding().assign(frequency=5.6e9)
    dataset["ZH_F"] = dataset.ZH_F.where(dataset.ZH_F > -40)
    units = {"units": f"seconds since {volume.start:%FT%TZ}", "dtype": "f8"}
    dataset.to_netcdf(path, format="NETCDF3_CLASSIC", encoding={"time": units})


def gzipped_nexrad(path, volume):
    path.write_bytes(gzip.compress(write_nexrad(path, volume).read_bytes(), 1))


@pytest.mark.parametrize(
    ("write", "form", "band"),
    [
        (write_odim, "ODIM", "S"),
        (lambda path, volume: write_odim(path, volume, astart=-7, undetect=254, wavelength_cm=5.3), "ODIM", "C"),
        (converted(xradar.io.to_cfradial1), "CfRadial 1", None),
        (classic_cfradial, "CfRadial 1", "C"),
        (converted(xradar.io.to_cfradial2), "CfRadial 2", None),
        (write_nexrad, "NEXRAD level II", "S"),
        (gzipped_nexrad, "NEXRAD level II", "S"),
    ],
)
def test_format_and_field_are_found_by_content(write, form, band, volume, tmp_path):
    write(path := tmp_path / "volume", volume)
    file, found = read_header(path), read(path)
    assert (file.format, file.band, found.altitude_m) == (form, band, 100)
    assert (file.latitude, file.longitude) == pytest.approx((volume.latitude, volume.longitude), abs=1e-4)
    assert file.time_ms / 1000 - volume.start.timestamp() == pytest.approx(150 if "NEXRAD" in form else 30, abs=1)
    assert [sweep.elevation_deg for sweep in found.sweeps] == pytest.approx([0.5, 1.3])
    for sweep, dbz in zip(found.sweeps, volume.dbz, strict=True):
        order = np.argsort(sweep.azimuth_deg % 360)
        np.testing.assert_allclose(sweep.azimuth_deg[order] % 360, AZIMUTHS_DEG)
        np.testing.assert_allclose(sweep.range_m, RANGES_M)
        np.testing.assert_allclose(np.fmax(sweep.dbz[order], 0), np.fmax(dbz, 0), atol=0.26)


def test_of_a_repeated_elevation_the_sweep_nearest_in_time_is_kept(volume, tmp_path):
    path = write_odim(tmp_path / "v", replace(volume, elevations_deg=(0.5, 0.55)))
    for later_ms, elevation in ((-20_000, 0.5), (20_000, 0.55)):
        assert [sweep.elevation_deg for sweep in read(path, None, later_ms).sweeps] == pytest.approx([elevation])


def test_a_field_can_be_named_and_a_missing_one_lists_the_others(volume, tmp_path):
    path = write_odim(tmp_path / "v", volume, quantity="ZDR")
    assert read(path, "ZDR").field == "ZDR"
    with pytest.raises(GranuleError, match=r"no field that is known as reflectivity.*Its fields are ZDR"):
        read(path)


def test_a_bad_file_is_refused_with_its_cause(volume, granule, tmp_path):
    whole, nexrad = write_odim(tmp_path / "whole", volume).read_bytes(), write_nexrad(tmp_path / "nexrad", volume)
    contents = {
        b"": "not a radar volume",
        b"<html>": "not a radar volume",
        granule.read_bytes(): "not a radar volume",
        whole[:5000]: "truncated",
        gzip.compress(whole)[:5000]: "damaged or incomplete",
        nexrad.read_bytes()[:30]: "no ray with the radar's position",
        nexrad.read_bytes()[: nexrad.stat().st_size // 4]: "no whole sweep|damaged or incomplete",
        write_odim(tmp_path / "ka", volume, wavelength_cm=0.86).read_bytes(): "35 GHz",
        write_odim(tmp_path / "lost", replace(volume, latitude=-9999)).read_bytes(): "position is given as -9999",
    }
    for number, (content, cause) in enumerate(contents.items()):
        (path := tmp_path / str(number)).write_bytes(content)
        with pytest.raises(GranuleError, match=cause):
            read(path)
    with h5py.File(tmp_path / "whole", "r+") as file:
        file["what"].attrs["object"] = "COMP"
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("whole", "ODIM COMP, not a polar volume"), ("pipe", "not a regular file")):
        with pytest.raises(GranuleError, match=cause):
            read(tmp_path / name)


def test_radars_are_told_apart_by_position_and_band_and_not_by_name(odim):
    file = read_header(odim)
    others = [{"radar_name": "other", "band": None, "latitude": file.latitude + 1e-4}, {"latitude": 0}, {"band": "C"}]
    radars = group_by_radar([file, *(replace(file, **changes) for changes in others)])
    assert [len(radar.files) for radar in radars] == [2, 1, 1]
    assert len({radar.name for radar in radars}) == 3
