"""Which profiles become standards, and what the library says of its sources."""

import shutil

import numpy as np
import pytest

import kustream
from testbed.granules import as_dual_frequency, contents, edited, write_hdf5
from testbed.needs import REPOSITORY
from testbed.site import kustream as run


@pytest.fixture(scope="module")
def forms(brisbane, tmp_path_factory):
    """Brisbane's rain again, in other files."""
    folder, (header, arrays) = tmp_path_factory.mktemp("forms"), contents(brisbane)
    arrays = {
        name: values for name, values in arrays.items() if values.ndim < 3 or name.startswith(("PRE", "VER", "DSD/bin"))
    }
    changes = {"Latitude": 0.002, "Longitude": -0.002, "SLV/piaFinal": 0.01, "PRE/zFactorMeasured": 0.3}
    made = {
        "early": {name: values[:100] for name, values in arrays.items()},
        "late": {name: values[60:] for name, values in arrays.items() if "MilliSecond" not in name},
        "left": {name: values[:, :36] if values.ndim > 1 else values for name, values in arrays.items()},
        "right": {name: values[:, 28:] if values.ndim > 1 else values for name, values in arrays.items()},
        "reprocessed": {name: values + changes.get(name, 0) for name, values in arrays.items()},
    }
    return {
        name: write_hdf5(folder / f"{name}.h5", "" if name == "right" else header, own) for name, own in made.items()
    } | {"whole": brisbane}


@pytest.mark.parametrize(
    "names", ["early late", "left right", "whole reprocessed", "right late reprocessed early whole"]
)
@pytest.mark.parametrize("append", [False, True])
def test_an_observation_becomes_one_standard(forms, names, append, tmp_path):
    paths = [forms[name] for name in names.split()]
    for group in [[path] for path in paths] if append else [paths]:
        kustream.build_library(group, tmp_path, append=append)
    info = kustream.open_library(tmp_path, verify=True).info()
    assert info["standards"] == sum(source["standards"] for source in info["sources"]) == 656


def test_a_library_of_format_1_knows_its_standards_in_a_subset(tmp_path):
    from kustream.granules.synthetic.scenes import Scene, write_synthetic

    folder = shutil.copytree(REPOSITORY / "tests/stored/v1/library", tmp_path / "library")
    before, (header, arrays) = (
        len(kustream.open_library(folder)),
        contents(write_synthetic(tmp_path, Scene(7, scans=40, land_share=0))),
    )
    cut = write_hdf5(tmp_path / "cut.h5", header, {name: v[:, 5:] if v.ndim > 1 else v for name, v in arrays.items()})
    assert kustream.build_library(cut, folder, append=True).repeated == [cut]
    assert len(kustream.open_library(folder)) == before


def test_sea_ice_is_no_ocean(brisbane, tmp_path):
    with edited(brisbane, tmp_path / "g.h5") as swath:
        cover = swath["PRE/snowIceCover"][()]
        cover[90:] = 3
        swath["PRE/snowIceCover"][...] = cover
    kustream.build_library(tmp_path / "g.h5", tmp_path / "out")
    scans = kustream.open_library(tmp_path / "out").index.training_set()["scan"]
    assert 100 < len(scans) < 656 and scans.max() == 89


def test_2a_dpr_gives_the_ku_bands_standards_or_says_why_not(brisbane, tmp_path):
    header, arrays = as_dual_frequency(*contents(brisbane))
    kustream.build_library(write_hdf5(tmp_path / "g.h5", header, arrays), tmp_path / "out")
    assert len(kustream.open_library(tmp_path / "out")) == 656
    del arrays["SRT/stddevEff"]
    with pytest.raises(kustream.LibraryError, match="reliabFactor is not the Ku band's"):
        kustream.build_library(write_hdf5(tmp_path / "g.h5", header, arrays), tmp_path / "out")


def test_the_real_2a_dpr_gives_the_real_2a_kus_reliability():
    from kustream.granules.opening import open_granule
    from testbed.granules import sample

    with open_granule(sample("2A.GPM.DPR")) as dual, open_granule(sample("2A.GPM.Ku.V9")) as ku:
        scan, ray, _ = ku.raining((0,))
        np.testing.assert_allclose(dual.reliability(scan, ray), ku.reliability(scan, ray), rtol=1e-4)
        assert np.isfinite(ku.reliability(scan, ray)).all() and ku.is_sea_ice(scan, ray).all()


def test_satellites_and_versions_do_not_mix_in_silence(ocean, granule, tmp_path):
    header, arrays = contents(ocean[0])
    kustream.build_library(
        write_hdf5(tmp_path / "t.h5", header.replace("Name=GPM", "Name=TRMM"), arrays), tmp_path / "out"
    )
    with pytest.warns(kustream.KustreamWarning, match="satellite GPM, but the library from TRMM"):
        stored = kustream.read_product(kustream.correct(granule, tmp_path / "out").write(tmp_path)).attributes
    assert stored["library_satellites"] == "TRMM" and "TRMM" in stored["warnings"]
    assert (
        "mixes GPM V07A and TRMM V07A"
        in run("library", "build", ocean[1], "--out", tmp_path / "out", "--append").stderr
    )
    assert "TRMM V07A (" in run("library", "info", tmp_path / "out").stdout
    assert "mixes" in kustream.correct(granule, tmp_path / "out").attributes["warnings"]


def test_appending_to_nothing_warns(ocean, tmp_path):
    assert "there was no library in" in run("library", "build", ocean[0], "--out", tmp_path / "typo", "--append").stderr


def test_when_every_file_fails_the_error_is_theirs(tmp_path):
    (tmp_path / "g.h5").write_text("<html>")
    with pytest.raises(
        kustream.LibraryError, match=r"1 of 1 granules failed.*g.h5: not an HDF5 file: it is an HTML page"
    ):
        kustream.build_library(tmp_path / "g.h5", tmp_path / "out")
