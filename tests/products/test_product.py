import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import kustream
from kustream.products.product import Product, encode_product
from testbed.granules import assert_same_variables


@pytest.fixture(params=["synthetic", "empty", "real"])
def any_product(request, product):
    if request.param == "real":
        return kustream.correct(request.getfixturevalue("brisbane"), request.getfixturevalue("brisbane_library"))
    rows = slice(0 if request.param == "empty" else None)
    return Product({name: values[rows] for name, values in product.variables.items()}, product.attributes)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_decodes_it(any_product, engine, tmp_path):
    with xarray.open_dataset(any_product.write(tmp_path), engine=engine) as dataset:
        assert dataset["ze"].dims == ("profile", "bin") and {"time", "latitude", "longitude"} <= set(dataset.coords)
        np.testing.assert_array_equal(dataset["time"], any_product["time"].astype("datetime64[ms]"))
        np.testing.assert_array_equal(dataset["ze"], any_product["ze"])
        flag = dataset["match_flag"]
        assert (flag.flag_meanings, flag.flag_values.tolist()) == ("fallback envelope nearest", [0, 1, 2])


@pytest.mark.slow
def test_it_passes_the_cf_checker(product, brisbane, brisbane_library, tmp_path):
    empty = Product({name: values[:0] for name, values in product.items()}, product.attributes)
    paths = (
        product.write(tmp_path),
        empty.write(tmp_path / "empty"),
        kustream.correct(brisbane, brisbane_library).write(tmp_path),
    )
    checker = Path(sys.executable).with_name("compliance-checker")
    command = [checker, "--test", "cf:1.11", "--criteria", "strict", *paths]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.count("All tests passed") == 3, done.stdout


def test_round_trip(any_product, tmp_path):
    read = kustream.read_product(any_product.write(tmp_path))
    assert_same_variables(read, any_product)
    assert read.attributes.items() >= any_product.attributes.items()


def test_synthetic_input_is_labelled(product):
    assert product.attributes["synthetic"] == 1 and product.attributes["title"].startswith("SYNTHETIC")
    assert "SYNTHETIC" in product.attributes["granule"]


def test_equal_inputs_give_equal_bytes(granule, library, product):
    assert encode_product(kustream.correct(granule, library)) == encode_product(product)


def test_a_full_disk_leaves_the_old_product_and_no_litter(product, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = product.write(tmp_path)
    path.write_text("the earlier product")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        product.write(tmp_path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "the earlier product"
