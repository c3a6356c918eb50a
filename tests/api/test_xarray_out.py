import pickle

import h5py
import numpy as np
import pytest
import xarray

import kustream
from kustream.products import netcdf
from kustream.products.datasets import many
from testbed.granules import contents, write_hdf5
from testbed.needs import REPOSITORY


def test_a_dataset_equals_the_file_as_xarray_opens_it_and_can_be_saved(product, tmp_path):
    dataset = product.to_xarray()
    assert set(dataset.coords) == {"time", "latitude", "longitude", "height", "bin"}
    with xarray.open_dataset(product.write(tmp_path)) as opened:
        xarray.testing.assert_equal(dataset.drop_vars("height"), opened)
    flag = dataset.match_flag
    assert dict(zip(flag.flag_meanings.split(), flag.flag_values, strict=True)) == {
        "fallback": 0,
        "envelope": 1,
        "nearest": 2,
    }
    dataset.to_netcdf(tmp_path / "saved.nc")
    assert kustream.read_product(tmp_path / "saved.nc") == product


def test_a_swath_lines_up_with_the_official_fields(brisbane, brisbane_library, granule, tmp_path):
    product = kustream.correct(brisbane, brisbane_library)
    swath, located = product.to_swath(), product.to_swath(brisbane)
    with h5py.File(brisbane) as file:
        official = file["NS"]
        is_land_rain = (official["PRE/flagPrecip"][()] > 0) & (official["PRE/landSurfaceType"][()] >= 100)
        assert swath.ze.shape == official["SLV/zFactorCorrected"].shape
        np.testing.assert_array_equal(swath.match_flag.notnull(), is_land_rain)
        np.testing.assert_array_equal(located.latitude, official["Latitude"])
        assert (
            abs(
                np.nanmedian(
                    swath.ze
                    - np.where(official["SLV/zFactorCorrected"][()] > 15, official["SLV/zFactorCorrected"], np.nan)
                )
            )
            < 0.1
        )
    np.testing.assert_array_equal(swath.ze.values[product["scan"], product["ray"]], product["ze"])
    np.testing.assert_array_equal(
        swath.ze.isel(scan=[60, 56], ray=29, bin=[160, 150]), swath.ze.values[[60, 56], 29][:, [160, 150]]
    )
    assert located.time.notnull().all() and {"time", "latitude", "longitude", "height"} <= set(swath.coords)
    swath.to_netcdf(tmp_path / "swath.nc")
    with xarray.open_dataset(tmp_path / "swath.nc") as saved:
        xarray.testing.assert_equal(saved, swath)
    with pytest.raises(kustream.ConfigError, match="another granule"):
        product.to_swath(granule)


@pytest.fixture(scope="module")
def overlapping(granule, granules, library, tmp_path_factory):
    """One granule, a cut of it in scans and rays as from the live feed, another granule, and one with no rain."""
    folder, (header, arrays) = tmp_path_factory.mktemp("overlapping"), contents(granule)
    cut = {name: values[25:55, 10:] if values.ndim > 1 else values[25:55] for name, values in arrays.items()}
    dry = write_hdf5(folder / "dry.h5", header, {name: values[:2] for name, values in arrays.items()})
    products = [
        kustream.correct(path, library)
        for path in (dry, write_hdf5(folder / "a.RT-H5", header, cut), granule, granules[1])
    ]
    for product in products:
        product.write(folder)
    assert [len(product) > 0 for product in products] == [False, True, True, True]
    return folder, products


def test_many_products_are_one_dataset_that_reads_only_what_is_asked(overlapping, monkeypatch):
    (folder, products), asked = overlapping, []
    dataset = kustream.open_products(folder)
    monkeypatch.setattr(many, "read_variables", lambda *a: (asked.append(a[2]), netcdf.read_variables(*a))[1])
    np.testing.assert_array_equal(dataset.ze[-1], products[-1]["ze"][-1])
    assert asked == [["ze"]]
    whole = xarray.concat([product.to_xarray() for product in products], "profile")
    xarray.testing.assert_equal(pickle.loads(pickle.dumps(dataset)).drop_vars("granule"), whole)
    assert dataset.pia.groupby("granule").count().values.tolist() == [len(products[n]) for n in (2, 3, 1)]
    assert dataset.chunk(profile=100).ze.max().compute() == whole.ze.max()


def test_repeats_are_dropped_though_a_subset_renumbers_its_rays(overlapping):
    folder, products = overlapping
    dataset = kustream.open_products(f"{folder}/*.nc", drop_repeats=True)
    np.testing.assert_array_equal(dataset.profile_key, np.concatenate([p["profile_key"] for p in products[2:]]))
    assert kustream.open_products(folder / "dry.kustream.nc", drop_repeats=True).sizes["profile"] == 0


def test_formats_mix_and_a_replaced_file_is_noticed(product, granule, library, tmp_path):
    old = next((REPOSITORY / "tests" / "stored" / "v1").rglob("*.kustream.nc"))
    with pytest.warns(kustream.KustreamWarning, match="these products were made with 2 values of"):
        dataset = kustream.open_products([old, product.write(tmp_path)])
    assert dataset.pia_best.count() == len(product) and dataset.sizes["profile"] == len(product) + len(
        kustream.read_product(old)
    )
    assert dataset.quality_flag.count() == len(product)  # In the older rows, -1 would read as every flag.
    kustream.correct(granule, library, constraint="best").write(tmp_path)
    with pytest.raises(kustream.KustreamError, match="has been replaced"):
        dataset.ze.load()
    with pytest.raises(kustream.ConfigError, match="no product in"):
        kustream.open_products(granule.parent)


def test_joined_products_keep_which_library_and_constraint_each_profile_has(granules, library, ocean, tmp_path):
    kustream.build_library(ocean[0], tmp_path / "small")
    made_with = [(library, "best"), (tmp_path / "small", "best"), (library, "matched")]
    products = [kustream.correct(g, lib, constraint=c) for g, (lib, c) in zip(granules, made_with, strict=False)]
    paths = [product.write(tmp_path) for product in products]
    with pytest.warns(kustream.KustreamWarning) as caught:
        dataset = kustream.open_products(paths)
    for name in ("library_id", "constraint"):
        assert any(f"2 values of {name}" in str(warning.message) for warning in caught)
        assert name not in dataset.attrs
        expected = [product.attributes[name] for product in products for _ in range(len(product))]
        assert dataset[name].values.tolist() == expected
    dataset[["pia"]].to_netcdf(tmp_path / "joined.nc")


@pytest.mark.filterwarnings("error::kustream.KustreamWarning")
def test_products_made_alike_join_with_no_warning(overlapping):
    folder, products = overlapping
    assert kustream.open_products(folder).library_id == products[0].attributes["library_id"]


def test_a_notebook_gets_escaped_html(product):
    page = kustream.Product(product.variables, product.attributes | {"granule": "<script>"})._repr_html_()
    assert "<script>" not in page and "rain_rate_near_surface" in page and f"{len(product):,} profiles" in page
