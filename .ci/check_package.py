"""For .ci/check-install: the package must hold each source file once, and nothing else.

python check_package.py archives SOURCE SDIST WHEEL
python check_package.py installed SOURCE WAY
"""

import os
import sys
import tarfile
import tomllib
import zipfile
from collections import Counter
from importlib.metadata import files
from pathlib import Path

COMPILED = "kustream/core/matching/_prefilter.abi3.so"
SDIST_EXTRAS = ("kustream.egg-info/", "PKG-INFO", "README.md", "pyproject.toml", "setup.cfg", "MANIFEST.in", "tests/")


def source_files(source):
    """Each file's name in the installed package, with its name in the repository. The links are not followed."""
    folders = tomllib.loads((source / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
    found = {}
    for package, folder in folders.items():
        for parent, _, names in os.walk(source / folder):
            for path in (Path(parent, name) for name in names):
                if path.suffix not in (".pyc", ".so"):
                    found[f"{package.replace('.', '/')}/{path.relative_to(source / folder)}"] = str(
                        path.relative_to(source)
                    )
    assert {"kustream/py.typed", "kustream/core/errors.py"} <= found.keys()
    return found


def compare(what, names, wanted):
    names, wanted = Counter(names), Counter(wanted)
    assert names == wanted, f"{what} lacks {sorted(wanted - names)}, and has too many of {sorted(names - wanted)}"


def check_package(what, names, source, *, is_compiled):
    """The C source may be there or not."""
    ours = [name for name in names if ".dist-info/" not in name and not name.endswith((".pyc", ".c", "/bin/kustream"))]
    wanted = [name for name in source_files(source) if not name.endswith(".c")]
    compare(what, ours, wanted + [COMPILED] * is_compiled)


def archives(source, sdist, wheel):
    with tarfile.open(sdist) as archive:
        names = [member.name.partition("/")[2] for member in archive if not member.isdir()]
    compare("the sdist", [name for name in names if not name.startswith(SDIST_EXTRAS)], source_files(source).values())
    with zipfile.ZipFile(wheel) as archive:
        check_package("the wheel", [name for name in archive.namelist() if name[-1] != "/"], source, is_compiled=True)


def installed(source, way):
    from kustream.core.matching import prefilter

    assert Path(prefilter.__file__).is_relative_to(sys.prefix), f"{prefilter.__file__} is not the installed copy"
    assert bool(prefilter.compiled) == (way == "wheel"), f"the compiled prefilter is {prefilter.compiled}"
    check_package(f"the install from {way}", map(str, files("kustream")), source, is_compiled=way == "wheel")


if __name__ == "__main__":
    {"archives": archives, "installed": installed}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
