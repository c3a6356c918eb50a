"""This release's number."""

import functools
import importlib.metadata
from pathlib import Path


@functools.cache
def kustream_version() -> str:
    try:
        return importlib.metadata.version("kustream")
    except importlib.metadata.PackageNotFoundError:  # A clone that has not been installed.
        import tomllib

        project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
        return str(project["version"])
