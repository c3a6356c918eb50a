"""What some tests need from outside Python."""

import importlib.util
import os
import shutil
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[1]
TOOLS = REPOSITORY / ".tools"
WHERE_FROM = {
    **dict.fromkeys(("prometheus", "promtool", "prometheus-alertmanager"), "`make tools` fetches it with apt-get"),
    **dict.fromkeys(("weed", "docker-compose"), "`make tools` fetches it with micromamba or conda"),
    **dict.fromkeys(("cdo", "ncatted", "ncks", "ncpdq", "ncrcat", "ncwa"), "`make tools` fetches it with apt-get"),
    "tsc": "`make tools` fetches it with npm",
    "java": "Apache Kafka needs it, and Debian has it as default-jre-headless",
}


def missing(message):
    """CI must not go green by skipping."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(message)


def tool(name):
    """A program on the PATH, or one that .ci/fetch-tools unpacked."""
    folders = ("prometheus", "alertmanager/usr/bin", "grafana/.bin", "seaweedfs", "compose", "netcdf/bin")
    unpacked = [str(TOOLS / folder) for folder in folders]
    found = shutil.which(name, path=os.pathsep.join([*unpacked, os.environ["PATH"]]))
    return found or missing(f"{name} is not installed; {WHERE_FROM.get(name, 'docs/testing.md says where to get it')}")


def peer(name):
    """A package that `make lowest` cannot install: one that we compare with, or one of the extra `ground`."""
    if importlib.util.find_spec(name) is None:
        missing(f"{name} is not installed")
    return importlib.import_module(name)
