"""Every form of a granule gives the result of the clean file: on the real sample, and on a synthetic one."""

import shutil

import numpy as np
import pytest

import kustream
from kustream.granules.names import start_in_name
from kustream.products.product import Product
from kustream.products.storing import product_name
from testbed.granules import as_dual_frequency, assert_same_variables, contents, edited, write_hdf5, write_netcdf

pytestmark = pytest.mark.filterwarnings("ignore:product version")


@pytest.fixture(scope="module", params=[("granule", "library"), ("brisbane", "brisbane_library")], ids=lambda p: p[0])
def case(request):
    path, library = map(request.getfixturevalue, request.param)
    return path, kustream.open_library(library), kustream.correct(path, library), *contents(path)


def rows_of(product, rows):
    return Product({name: values[rows] for name, values in product.variables.items()}, {})


def as_floats(arrays):
    return {name: np.where(values <= -1111, np.nan, values.astype(float)) for name, values in arrays.items()}


FORMS = {
    "V05 and V06": lambda path, header, arrays: write_hdf5(path, header, arrays, "NS/"),
    "V07": write_hdf5,
    "netCDF-4": write_netcdf,
    "flattened netCDF-4": lambda path, header, arrays: write_netcdf(path, header, arrays, flat=True),
    "flattened, no header": lambda path, header, arrays: write_hdf5(path, "", arrays, "NS_"),
    "2A-DPR": lambda path, header, arrays: write_hdf5(path, *as_dual_frequency(header, arrays)),
    "TRMM": lambda path, header, arrays: write_hdf5(path, header.replace("ID=2AKu", "ID=2APR"), arrays),
    "subset's header": lambda path, header, arrays: write_hdf5(path, header.replace("ID=2AKu", "ID=2AKuRW"), arrays),
    "user block": lambda path, header, arrays: write_hdf5(path, header, arrays, userblock_size=1024, libver="latest"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(case, form, tmp_path):
    _, library, clean, header, arrays = case
    assert len(clean) > 400
    result = kustream.correct(FORMS[form](tmp_path / "g.nc", header, arrays), library)
    # In 2A-DPR the reliability is worked out again, and so is rounded otherwise.
    rounded = [name for name in clean if form == "2A-DPR" and name.startswith(("pia_best", "pia_srt_"))]
    assert_same_variables(result, clean, ignore=rounded)
    for name in rounded:
        np.testing.assert_allclose(result[name], clean[name], rtol=1e-4, atol=1e-4)


def test_integers_masked_to_floats(case, tmp_path):
    _, library, clean, header, arrays = case
    masked = arrays | as_floats({name: values for name, values in arrays.items() if values.dtype.kind == "i"})
    assert_same_variables(kustream.correct(write_hdf5(tmp_path / "g.h5", header, masked), library), clean)


def test_a_subset_in_scans_and_rays(case, tmp_path):
    _, library, clean, header, arrays = case
    cut = {name: values[25:55, 10:40] if values.ndim > 1 else values[25:55] for name, values in arrays.items()}
    subset = kustream.correct(write_hdf5(tmp_path / "g.SUB.HDF5", header, cut), library)
    expected = rows_of(clean, np.isin(clean["scan"], range(25, 55)) & np.isin(clean["ray"], range(10, 40)))
    assert len(subset) > 20
    # On the cut's edge a profile has lost neighbours, and with them some of what it knew of its beam.
    is_inside = np.isin(subset["scan"], range(1, 29)) & np.isin(subset["ray"], range(1, 29))
    assert_same_variables(
        rows_of(subset, is_inside), rows_of(expected, is_inside), ignore=("scan", "ray", "profile_key")
    )
    np.testing.assert_array_equal(subset["pia"], expected["pia"])
    np.testing.assert_array_equal([subset["scan"] + 25, subset["ray"] + 10], [expected["scan"], expected["ray"]])


def test_overlapping_granules_share_profile_keys(case, tmp_path):
    _, library, clean, header, arrays = case
    later = kustream.correct(write_hdf5(tmp_path / "g.h5", header, {n: v[40:] for n, v in arrays.items()}), library)
    assert len(set(clean["profile_key"])) == len(clean)
    assert later["profile_key"].tolist() == clean["profile_key"][clean["scan"] >= 40].tolist() != []


def test_bad_scans_are_skipped_and_counted(case, tmp_path):
    path, library, clean, _, _ = case
    first, last = int(clean["scan"][0]), int(clean["scan"][-1])
    with edited(path, tmp_path / "g.h5") as swath:
        swath["scanStatus/dataQuality"][first] = 1
        swath["ScanTime/Year"][last] = -9999
    result = kustream.correct(tmp_path / "g.h5", library)
    assert result.attributes["bad_scans"] == 2
    np.testing.assert_array_equal(result["pia"], clean["pia"][~np.isin(clean["scan"], [first, last])])
    result, clean = (rows_of(own, (own["scan"] > first + 1) & (own["scan"] < last - 1)) for own in (result, clean))
    assert_same_variables(result, clean)


@pytest.mark.parametrize(("part", "value"), [("Year", 2046), ("Year", 1999), ("Hour", 17)])
@pytest.mark.parametrize("scans", [[0], [20], [20, 21, 22], [-1]])
def test_a_scan_whose_time_is_far_from_its_neighbours_is_bad(granule, library, product, part, value, scans, tmp_path):
    with edited(granule, tmp_path / "g.h5") as swath:
        for scan in scans:
            swath[f"ScanTime/{part}"][scan] = value
    facts = kustream.correct(tmp_path / "g.h5", library).attributes
    assert facts["bad_scans"] == len(scans)
    for end in ("first_scan_time", "last_scan_time"):
        assert facts[end] == pytest.approx(product.attributes[end], abs=700, rel=0)


def test_a_real_gap_in_time_makes_no_scan_bad(granule, library, tmp_path):
    with edited(granule, tmp_path / "g.h5") as swath:
        swath["ScanTime/Hour"][25:] = 3
    assert kustream.correct(tmp_path / "g.h5", library).attributes["bad_scans"] == 0


def test_nodes_are_worked_out_where_the_granule_has_none(case, tmp_path):
    _, library, clean, header, arrays = case
    path = write_hdf5(tmp_path / "g.h5", header, {n: v for n, v in arrays.items() if not n.startswith("DSD")})
    np.testing.assert_array_equal(kustream.correct(path, library)["pia"], clean["pia"])


@pytest.mark.parametrize("form", ["no scans", "no swath", "no datasets"])
def test_an_empty_granule_succeeds(granule, library, form, tmp_path):
    header, arrays = contents(granule)
    arrays = {"no scans": {n: v[:0] for n, v in arrays.items()}, "no swath": {}, "no datasets": {"x": np.zeros(0)}}[
        form
    ]
    product = kustream.correct(write_hdf5(tmp_path / "g.h5", header.replace("NOT_EMPTY", "EMPTY"), arrays), library)
    assert kustream.read_product(product.write(tmp_path))["ze"].shape == (0, 176)


@pytest.mark.parametrize(
    ("stem", "suffix", "start"),
    [
        ("2A.GPM.Ku.V9-20211125.20140308-S220950-E234217.000144.V07A", ".HDF5", "2014-03-08 22:09:50"),
        ("2A.GPM.Ku.V10-20260310.20181231-S224214-E001446.027509.V08A", ".nc", "2018-12-31 22:42:14"),
        ("2A.GPM.Ku.V920211125.20220818-S004128-E011127.V07A", ".RT-H5", "2022-08-18 00:41:28"),
        ("2A.GPM.Ku.V1020260310.20260617-S055200-E062159.V08A", ".RT-NC", "2026-06-17 05:52:00"),
        ("GPMCOR_KUR_1405201429_1602_001275_L2S_DU2_03B", ".h5", "2014-05-20 14:29:00"),
        ("2a.gpm.ku.v9.20140308-s220950-e234217.SUB", ".hdf5", "2014-03-08 22:09:50"),
        ("pluie d'été 雨 #1 100%", ".NC4", None),
    ],
)
def test_names(granule, library, product, stem, suffix, start, tmp_path):
    result = kustream.correct(shutil.copy(granule, tmp_path / (stem + suffix)), library)
    written = result.write(tmp_path / "out")
    assert written.name == f"{stem}.kustream.nc"
    assert kustream.read_product(written).attributes["granule"] == stem + suffix
    assert_same_variables(result, product)
    found = start_in_name(stem + suffix)
    assert (found and f"{found:%F %T}") == start


@pytest.mark.parametrize("name", ["../../escape.h5", "/etc/escape", "..", "雨" * 84 + ".h5"])
def test_no_name_steers_a_product_elsewhere(name):
    assert "/" not in product_name(name) and len(product_name(name).encode()) <= 255
