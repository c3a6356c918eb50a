"""The API and the batch commands with what only Linux or POSIX has taken away. No other system is run."""

import os
import subprocess
import sys

import pytest

import kustream
from testbed.site import kustream as command

pytestmark = pytest.mark.slow

LIKE_WINDOWS = """
import mmap, os, signal, sys, time
sys.modules.update(dict.fromkeys(("fcntl", "resource", "grp", "termios")))
for owner, names in (
    (os, "fork sched_getaffinity pread pwrite O_NONBLOCK O_DIRECTORY O_TMPFILE SEEK_HOLE SEEK_DATA"),
    (os, "posix_fadvise fdatasync statvfs killpg"),
    (signal, "alarm setitimer SIGALRM SIGHUP"),
    (time, "CLOCK_BOOTTIME clock_gettime"),
    (mmap, "PROT_READ MAP_SHARED"),
):
    for name in names.split():
        delattr(owner, name)
real_open = os.open
def no_folders(path, *more, **options):
    if os.path.isdir(path):
        raise PermissionError(13, "Permission denied")
    return real_open(path, *more, **options)
os.open = no_folders
import shutil
shutil._use_fd_functions = False
"""
SCRIPT = """
import sys, kustream
print("started")
kustream.build_library("earthdata://GPM_2AKu", "library")
product = kustream.correct(sys.argv[1], "library")
product.write("products")
kustream.export(product, sys.argv[1], "export.h5")
"""


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(LIKE_WINDOWS)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])))
    monkeypatch.chdir(tmp_path)


def test_a_script_with_no_main_guard_and_the_batch_commands(elsewhere, nasa, ocean, granule, product, tmp_path):
    nasa.add(*ocean)
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py", granule], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "started\n"), done.stderr
    (written,) = (tmp_path / "products").iterdir()
    assert kustream.read_product(written) == product and not list(tmp_path.rglob(".kustream-tmp*"))
    assert (
        "skipped" in command("correct", granule, "--library", "library", "--out", "products", "--skip-existing").stdout
    )
    command("evaluate", ocean[0], "--library", "library", "--out", "report")


def test_the_services_say_that_they_need_linux(elsewhere, tmp_path):
    (tmp_path / "k.yaml").write_text("{inbox: in, state: state}")
    assert "run only on Linux" in command("watch", "--config", "k.yaml", status=2).stderr
