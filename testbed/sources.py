"""Every kind of source behind one set of controls, so that one test can hold them all to the same rules."""

import builtins
import errno
import functools
import os
import tempfile
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py

import kustream
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.hdf5 import container
from testbed import mock_s3
from testbed.nasa import Nasa, nasa_name

KINDS = ("folder", "pps://nrt", "pps://archive", "earthdata://GPM_2AKu", "s3")
FIRST_DAY = f"{datetime.now(UTC) - timedelta(days=2):%Y%m%d}"


def name_at(number):
    """A granule's name. They are a minute apart, from two days ago."""
    times = f"S{number // 60:02}{number % 60:02}00-E{number // 60:02}{number % 60:02}59"
    return nasa_name(FIRST_DAY).replace("S004500-E011459", times)


class FolderControls:
    """A failing file gives an I/O error whenever the worker or a command opens it."""

    def __init__(self, folder, patch):
        self.address, self._folder, self._away = str(folder), folder, folder.with_name("unmounted")
        self.broken, self._stamp = {}, 0
        (folder / "kept").mkdir()  # An inbox with nothing at all in it is taken for a lost mount.

        def flaky_open(path, *arguments, **options):
            if os.path.basename(path) in self.broken:
                raise OSError(errno.EIO, "Input/output error")
            return builtins.open(path, *arguments, **options)

        patch.setattr(container, "open", flaky_open, raising=False)

    def _path(self, name):
        return (self._away if self._away.exists() else self._folder) / name

    def put(self, name, content):
        self._path(name).parent.mkdir(exist_ok=True)
        self._path(name).write_bytes(content)
        self._stamp += 1  # Two writes within one tick of the file system's clock would have the same time.
        os.utime(self._path(name), (self._stamp, self._stamp))

    def remove(self, name):
        self._path(name).unlink()

    def move(self, name, new_name):
        self._path(new_name).parent.mkdir(exist_ok=True)
        self._path(name).replace(self._path(new_name))

    def set_down(self, is_down):
        if is_down != self._away.exists():
            self._folder.rename(self._away) if is_down else self._away.rename(self._folder)


class ServerControls:
    """`broken` maps a file's name to its fault."""

    def __init__(self, address, server, files, prefix=""):
        self.address, self.server, self._files, self._prefix = address, server, files, prefix
        self.broken = server.broken

    def put(self, name, content):
        self._files[self._prefix + name] = content

    def remove(self, name):
        del self._files[self._prefix + name]

    def move(self, name, new_name):
        self.put(new_name, self._files.pop(self._prefix + name))

    def set_down(self, is_down):
        self.server.outage = (503,) if is_down else None


@contextmanager
def controlled(kind, site, patch):
    """Make a source of this kind the site's own, and yield its controls."""
    if kind == "folder":
        yield FolderControls(site.inbox, patch)
        return
    with closing(mock_s3.MockS3() if kind == "s3" else Nasa()) as server:
        if kind == "s3":
            patch.setenv("AWS_ENDPOINT_URL", server.url)
            controls = ServerControls(server.address, server, server.objects, "incoming/")
        else:
            for name, value in server.environment.items():
                patch.setenv(name, value)
            controls = ServerControls(kind, server, server.feed if kind == "pps://nrt" else server.archive)
        # An archive is listed ten times less often, so this has every source listed each 30 s.
        watch = {"poll_seconds": 30 if kind in ("pps://nrt", "s3") else 3, "since": FIRST_DAY, "stall_seconds": 90}
        site.configure(inbox=None, source=controls.address, watch=watch)
        yield controls


@functools.cache
def small_granule(seed, variant=0):
    """The bytes of a synthetic granule of six scans. Its variants are the same scans, reprocessed."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_synthetic(Path(folder), Scene(seed, scans=6, land_share=1))
        with h5py.File(path, "r+") as file:
            file["FS/SRT/pathAtten"][...] = file["FS/SRT/pathAtten"][()] + variant
        return path.read_bytes()


@functools.cache
def digest_of(content, library):
    """What a product made from this granule has as its `granule_digest`."""
    with tempfile.NamedTemporaryFile(suffix=".h5", buffering=0) as file:
        file.write(content)
        return kustream.correct(file.name, library).attributes["granule_digest"]
