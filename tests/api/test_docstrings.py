"""Every public name explains itself, and its example runs."""

import doctest
import importlib.util
import inspect
import re
import shutil
import subprocess
import sys

import pytest

import kustream

METHODS = {"Product": ("heights", "write", "to_xarray", "to_swath", "plot"), "Library": ("info", "verify")}
PUBLIC = {name: getattr(kustream, name) for name in kustream.__all__ if name != "__version__"}
PUBLIC |= {f"{owner}.{name}": getattr(PUBLIC[owner], name) for owner, names in METHODS.items() for name in names}


@pytest.mark.parametrize("name", [name for name, member in PUBLIC.items() if inspect.isfunction(member)])
def test_its_docstring_describes_exactly_its_parameters(name):
    section = re.search(r"^Args:\n((?:    .*\n)+)", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    entries = re.findall(r"^    (\w[\w, ]*):", section[1], re.MULTILINE) if section else []
    described = [parameter for entry in entries for parameter in entry.split(", ")]
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters.keys() - {"self"})


@pytest.mark.slow
def test_the_examples_run(nasa, ocean, granule, library, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nasa.add(*ocean)
    nasa.add(granule, live=True)
    shutil.copytree(ocean[0].parent, "archive")
    product = kustream.correct(shutil.copy(granule, "granule.HDF5"), shutil.copytree(library, "library"))
    product.write("products")
    has_ground = importlib.util.find_spec("xradar") is not None  # `make lowest` cannot install it.
    if has_ground:
        from testbed.ground import volume_under, write_odim

        write_odim(tmp_path / "volumes" / "volume.h5", volume_under(granule, scan=40))
    for name, member in PUBLIC.items():
        if name == "compare" and not has_ground:
            continue
        example = doctest.DocTestParser().get_doctest(
            member.__doc__, {"kustream": kustream, "product": product}, name, None, 0
        )
        result = doctest.DocTestRunner().run(example)
        assert result.attempted and not result.failed, name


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
