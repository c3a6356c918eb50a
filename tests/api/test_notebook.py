"""What people type in a notebook."""

import copy
import pickle
import shutil

import numpy as np
import pytest
import xarray

import kustream
from testbed.site import kustream as run


def test_a_product_works_like_a_dictionary(product):
    assert "pia" in product and "nothing" not in product and product.get("nothing") is None
    assert list(product) == list(dict(product)) == list(product.variables)
    with pytest.raises(KeyError, match="no variable 'PIA' in this product; it has scan"):
        product["PIA"]


def test_products_compare_and_print(product, granules, library, tmp_path):
    assert (
        product
        == copy.deepcopy(product)
        == pickle.loads(pickle.dumps(product))
        == kustream.read_product(product.write(tmp_path))
    )
    assert product != kustream.correct(granules[1], library) and product != "pia"
    assert len(repr(product)) < 2000 and f"{len(product):,} profiles" in repr(product)


def test_relative_paths_outlive_a_change_of_directory_and_the_tilde_is_home(
    ocean, granule, product, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ocean[0].parent, "ocean")
    shutil.copy(granule, ".")
    kustream.build_library("~/ocean", "~/library")
    library = kustream.open_library("library")
    monkeypatch.chdir("ocean")
    library.verify()
    assert kustream.correct(f"~/{granule.name}", "~/library").write("~/out").parent == tmp_path / "out"
    assert kustream.read_product(f"~/out/{granule.stem}.kustream.nc") == product


@pytest.mark.parametrize("alpha", [[1e-4] * 5, np.full(5, 1e-4)])
def test_a_power_law_takes_a_list_or_an_array(alpha, ocean, tmp_path):
    laws = kustream.Coefficients(convective=kustream.PowerLaw(alpha, np.float32(0.75)))
    for path in ocean[:2]:
        kustream.build_library(path, tmp_path, append=True, coefficients=laws, jobs=-1)
    assert kustream.open_library(tmp_path).info()["coefficients"]["convective"] == {"alpha": (1e-4,) * 5, "beta": 0.75}


@pytest.mark.parametrize(
    ("mistake", "expected"),
    [
        (lambda: kustream.PowerLaw(1e-4, 0.7), "five positive numbers"),
        (lambda: kustream.PowerLaw([1e-4] * 5, "steep"), "five numbers"),
        (lambda: kustream.Coefficients(other={"alpha": 1}), "`other` must be a PowerLaw"),
        (lambda: kustream.build_library(__file__, "out", jobs=1.5), "jobs must be a whole number"),
        (lambda: kustream.build_library(__file__, "out", coefficients={}), "must be a kustream.Coefficients"),
        (lambda: kustream.correct("g", None), "expected the path of a file or folder, not NoneType"),
        (lambda: kustream.correct("g", "l", tolerance="0.4"), "tolerance must lie between"),
    ],
)
def test_a_wrong_argument_is_named(mistake, expected):
    with pytest.raises(kustream.ConfigError, match=expected):
        mistake()


FILTERS = {
    "where, dropped": lambda data: data.where(data.pia > 1, drop=True),
    "where": lambda data: data.where(data.pia > 1),
    "isel": lambda data: data.isel(profile=data.pia.values > 1).drop_encoding(),
}


@pytest.mark.parametrize("how", FILTERS)
def test_a_product_that_xarray_filtered_and_saved(product, how, tmp_path):
    with xarray.open_dataset(path := product.write(tmp_path)) as data:
        assert kustream.read_product(path) == product
        FILTERS[how](data).drop_encoding().to_netcdf(tmp_path / "some.nc")
    some, rows = kustream.read_product(tmp_path / "some.nc"), product["pia"] > 1
    for name in ("scan", "time", "match_flag", "ze"):
        np.testing.assert_array_equal(some[name], product[name][rows], strict=True)
    if how == "where":
        run("plot", tmp_path / "some.nc", "--out", tmp_path / "some.png")


@pytest.mark.parametrize(
    ("cut", "expected"),
    [
        (lambda data: data.drop_vars("zm"), "the product lacks zm"),
        (lambda data: data.isel(bin=slice(99)), "select whole profiles"),
    ],
)
def test_a_product_that_xarray_cut_down_says_what_it_lacks(product, cut, expected, tmp_path):
    with xarray.open_dataset(product.write(tmp_path)) as data:
        cut(data).to_netcdf(tmp_path / "some.nc")
    with pytest.raises(kustream.KustreamError, match=expected):
        kustream.read_product(tmp_path / "some.nc")
