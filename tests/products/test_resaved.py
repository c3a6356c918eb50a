"""Products as users save them again: with xarray, and with the real NCO and CDO."""

import os
import subprocess

import netCDF4
import numpy as np
import pytest
import xarray

import kustream
from testbed.needs import REPOSITORY, peer, tool
from testbed.site import kustream as run

KNOWN_NAME = "2A.GPM.Ku.V7-20170308.20141206-S095002-E095137.004383.V06A.HDF5"
"""gpm-api opens only the names that it knows."""
REPLACE_NAN = ("ncatted", "-a", "_FillValue,,m,f,-32767")


def shell(program, *arguments):
    done = subprocess.run([tool(program), *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_close(read, product, tolerance=0.0):
    for name, values in product.items():
        assert read[name].dtype == values.dtype
        np.testing.assert_allclose(read[name], values, 0, tolerance if values.dtype.kind == "f" else 0, err_msg=name)


def encoded(names, **encoding):
    return lambda dataset, path: dataset.to_netcdf(path, encoding=dict.fromkeys(names, encoding))


SAVED = {
    "packed": encoded(["pia", "pia_low", "ze"], dtype="i2", scale_factor=0.01, _FillValue=-32768),
    "packed with an offset": encoded(["pia_low", "ze"], dtype="u2", scale_factor=0.01, add_offset=-99, _FillValue=0),
    "another fill value": encoded(["pia_low", "ze", "zm"], _FillValue=-9999.9),
    "missing_value": encoded(["pia_low", "ze"], _FillValue=None, missing_value=-9999.0),
    "an integer's fill value": lambda dataset, path: dataset.assign(
        standard_scan=dataset.standard_scan.where(dataset.standard_scan >= 0)
    ).to_netcdf(path, encoding={"standard_scan": {"dtype": "i4", "_FillValue": 99999}}),
    "time in seconds": encoded(["time"], units="seconds since 2020-01-01T10:00:00+10:00", dtype="f8"),
    "transposed": lambda dataset, path: dataset.transpose("bin", "profile").to_netcdf(path),
    "bottom up": lambda dataset, path: dataset.sortby("bin", ascending=False).to_netcdf(path),
}


@pytest.mark.parametrize("how", SAVED)
def test_what_xarray_saved_is_decoded(product, how, tmp_path):
    assert np.isnan(product["pia_low"]).any() and (product["standard_scan"] < 0).any()
    SAVED[how](product.to_xarray(), tmp_path / "saved.nc")
    assert_close(kustream.read_product(tmp_path / "saved.nc"), product, 0.0051 * ("packed" in how))
    np.testing.assert_allclose(kustream.open_products(tmp_path / "saved.nc").ze[5:9], product["ze"][5:9], 0, 0.0051)


def test_a_square_that_was_transposed_is_turned_back(product, tmp_path):
    product.to_xarray().isel(profile=slice(176)).transpose().to_netcdf(tmp_path / "square.nc")
    np.testing.assert_array_equal(kustream.read_product(tmp_path / "square.nc")["ze"], product["ze"][:176])


def test_nco_averages_and_packs_once_nan_is_replaced(product, tmp_path):
    shell(*REPLACE_NAN, product.write(tmp_path), filled := tmp_path / "filled.nc")
    assert_close(kustream.read_product(filled), product)
    shell("ncwa", "-a", "profile", "-v", "pia_low", filled, tmp_path / "mean.nc")
    assert xarray.load_dataset(tmp_path / "mean.nc").pia_low == pytest.approx(np.nanmean(product["pia_low"]), 1e-5)
    shell("ncpdq", filled, tmp_path / "packed.nc")
    step = max(np.nanmax(values) - np.nanmin(values) for values in product.values() if values.dtype.kind == "f") / 65532
    assert_close(kustream.read_product(tmp_path / "packed.nc"), product, step)


def test_what_ncpdq_destroys_without_that_step_is_named(product, tmp_path):
    shell("ncpdq", product.write(tmp_path), tmp_path / "packed.nc")
    for read in (kustream.read_product, kustream.open_products):
        with pytest.warns(kustream.KustreamWarning, match="packing has destroyed .*ze.*`ncatted"):
            packed = read(tmp_path / "packed.nc")
        assert np.isnan(packed["ze"]).all()
        np.testing.assert_allclose(packed["pia_low"], product["pia_low"], 0, 0.001)


def test_cdo_averages_a_product_as_it_is(product, tmp_path):
    mean = shell("cdo", "-s", "-outputf,%.6f", "-fldmean", "-selname,pia_low", product.write(tmp_path))
    assert float(mean) == pytest.approx(np.nanmean(product["pia_low"]), 1e-4)


@pytest.fixture(scope="module")
def two(granules, library, product, tmp_path_factory):
    """The folder, and the two products in it."""
    folder, products = tmp_path_factory.mktemp("two"), [product, kustream.correct(granules[1], library)]
    return folder, products, [one.write(folder) for one in products]


def test_ncrcat_joins_products_once_they_have_a_record_dimension(two, tmp_path):
    _, products, paths = two
    records = [tmp_path / path.name for path in paths]
    for path, record in zip(paths, records, strict=True):
        shell("ncks", "--mk_rec_dmn", "profile", path, record)
    shell("ncrcat", *records, tmp_path / "all.nc")
    joined = kustream.open_products(tmp_path / "all.nc")
    np.testing.assert_array_equal(joined.ze, np.concatenate([one["ze"] for one in products]))
    # NCO keeps the first file's attributes, which must not be taken for those of the second.
    assert list(joined.granule.values[[0, -1]]) == [products[0].attributes["granule"], "unknown"]


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_saved_join_is_read_back(two, engine, tmp_path):
    joined = kustream.open_products(two[0])
    joined.to_netcdf(tmp_path / "all.kustream.nc", engine=engine)
    xarray.testing.assert_equal(kustream.open_products(tmp_path), joined)
    np.testing.assert_array_equal(kustream.read_product(tmp_path)["ze"], joined.ze)


def test_the_commands_take_a_saved_join_or_say_what_they_need(two, granules, library, tmp_path):
    joined, saved = kustream.open_products(two[0]), tmp_path / "all.kustream.nc"
    joined.to_netcdf(saved)
    run("plot", saved, "--out", tmp_path / "all.png")
    with pytest.raises(kustream.ConfigError, match="joins the products of 2 granules"):
        kustream.explain(saved, library)
    with pytest.warns(kustream.KustreamWarning, match="holds granules that other files here hold too"):
        kustream.open_products([saved, two[0]])
    assert kustream.open_products([saved, two[0]], drop_repeats=True).sizes == joined.sizes
    joined.isel(profile=joined.granule == granules[1].name).to_netcdf(tmp_path / "one.nc")
    exports = [
        kustream.export(one, granules[1], f"{tmp_path}/{n}/") for n, one in enumerate([tmp_path / "one.nc", two[1][1]])
    ]
    assert exports[0].read_bytes() == exports[1].read_bytes()


def test_a_saved_join_of_formats_and_settings_keeps_them_apart(product, tmp_path):
    old = next((REPOSITORY / "tests" / "stored" / "v1").rglob("*.kustream.nc"))
    joined = kustream.open_products([old, product.write(tmp_path)])
    joined.to_netcdf(tmp_path / "all.nc")
    with pytest.warns(kustream.KustreamWarning, match="2 values of"):
        xarray.testing.assert_equal(kustream.open_products(tmp_path / "all.nc"), joined)
    assert "quality_flag" not in kustream.read_product(tmp_path / "all.nc").variables


def test_a_copy_of_a_product_is_warned_of(two, tmp_path):
    two[1][0].write(tmp_path)
    with pytest.warns(kustream.KustreamWarning, match="holds granules that other files here hold too"):
        kustream.open_products([two[0], tmp_path])


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_small_dataset_may_be_saved_over_its_own_file(product, engine, tmp_path):
    path = product.write(tmp_path)
    kustream.open_products(path).isel(profile=slice(50)).to_netcdf(path, engine=engine)
    np.testing.assert_array_equal(kustream.read_product(path)["ze"], product["ze"][:50])


def test_what_netcdf4_masked_is_missing(product, tmp_path):
    with netCDF4.Dataset(path := product.write(tmp_path), "a") as file:
        for name in ("pia", "standard_scan", "bin_surface"):
            file[name][0] = np.ma.masked
    with path.open("rb") as file:
        read = kustream.read_product(file)
    assert np.isnan(read["pia"][0]) and read["standard_scan"][0] == read["bin_surface"][0] == -1


def test_classic_netcdf_is_refused_with_the_remedy(product, tmp_path):
    product.to_xarray()[["pia"]].drop_vars("time").drop_attrs().to_netcdf(tmp_path / "3.nc", format="NETCDF3_64BIT")
    with pytest.raises(kustream.KustreamError, match="save it as netCDF-4"):
        kustream.read_product(tmp_path / "3.nc")


def test_dask_may_choose_the_chunks(two):
    joined = kustream.open_products(two[0])
    xarray.testing.assert_equal(joined[["pia"]].chunk("auto").compute(), joined[["pia"]])
    assert joined.chunk("auto").granule.chunks


@pytest.mark.parametrize("change", ["values", "rows", "release"])
def test_another_result_under_an_open_dataset_is_noticed_but_the_same_is_not(product, change, tmp_path):
    dataset = kustream.open_products(product.write(tmp_path))
    os.utime(product.write(tmp_path), (0, 0))
    np.testing.assert_array_equal(dataset.ze, product["ze"])
    variables = {name: values[::-1] if change == "rows" else values for name, values in product.items()}
    variables["pia"] = variables["pia"] + (change == "values")
    attributes = product.attributes | ({"kustream_version": "9"} if change == "release" else {})
    with pytest.warns(kustream.KustreamWarning, match="held another result for this granule"):
        kustream.Product(variables, attributes).write(tmp_path)
    with pytest.raises(kustream.KustreamError, match="has been replaced since it was opened"):
        dataset.zm.load()


@pytest.mark.parametrize(
    "cuts",
    [
        [{"along_track": slice(0, 60)}, {"along_track": slice(60, 120)}],
        [{"along_track": slice(0, 100)}, {"along_track": slice(50, 100)}],
        [{"cross_track": slice(20, 49)}, {"cross_track": slice(35, 49)}],
    ],
    ids=["side by side", "with one end", "across"],
)
def test_two_subsets_keep_their_products(brisbane, brisbane_library, cuts, tmp_path):
    (path := tmp_path / KNOWN_NAME).symlink_to(brisbane)
    whole = peer("gpm").open_granule_dataset(str(path))
    products = [kustream.correct(whole.isel(cut), brisbane_library) for cut in cuts]
    with pytest.warns(kustream.KustreamWarning, match="is the product of another granule or subset"):
        paths = [one.write(tmp_path) for one in products]
    assert [kustream.read_product(path) for path in paths] == products
    assert [one.write(tmp_path) for one in products] == paths
