"""Every public name explains itself, and its example runs."""

import doctest
import inspect
import shutil
import subprocess
import sys

import pytest

import kustream

METHODS = {"Product": ("heights", "write", "to_xarray", "to_swath", "plot"), "Library": ("info", "verify")}
PUBLIC = {name: getattr(kustream, name) for name in kustream.__all__ if name != "__version__"}
PUBLIC |= {f"{owner}.{name}": getattr(PUBLIC[owner], name) for owner, names in METHODS.items() for name in names}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_names_each_parameter_and_has_an_example(name):
    text, member = inspect.getdoc(PUBLIC[name]), PUBLIC[name]
    parameters = set(inspect.signature(member).parameters) - {"self"} if inspect.isfunction(member) else ()
    assert (
        ">>> " in text and [parameter for parameter in parameters if parameter not in text.partition("Args:")[2]] == []
    )


@pytest.mark.slow
def test_the_examples_run(nasa, ocean, granule, library, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nasa.add(*ocean)
    nasa.add(granule, live=True)
    shutil.copytree(ocean[0].parent, "archive")
    product = kustream.correct(shutil.copy(granule, "granule.HDF5"), shutil.copytree(library, "library"))
    product.write("products")
    for name, member in PUBLIC.items():
        example = doctest.DocTestParser().get_doctest(
            member.__doc__, {"kustream": kustream, "product": product}, name, None, 0
        )
        assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("module", ["kustream.cli.main", "kustream.stream.runner", "kustream._api"])
def test_starting_loads_no_heavy_or_optional_package(module):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-P", "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"xarray", "pandas", "matplotlib", "boto3", "requests"} & set(loaded)


def test_without_xarray_it_says_how_to_get_it(product, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("kustream.products.datasets")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"pip install 'kustream\[xarray\]'"):
        product.to_xarray()
