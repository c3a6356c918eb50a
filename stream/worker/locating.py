"""Find the file that a notice names, even if it has been moved or changed since."""

from contextlib import suppress
from pathlib import Path

from kustream.core.errors import GranuleError
from kustream.hdf5.holes import check_zeros
from kustream.sources.folder import ignored_by_name, is_unmounted
from kustream.sources.rules import Unmounted, Vanished
from kustream.stream.bus.messages import Notice, content_of
from kustream.stream.service.inspection import inspect
from kustream.stream.service.roots import Roots
from kustream.system.files import printable, walk_files


def locate(notice: Notice, roots: Roots) -> Notice:
    """The notice as it would be written now.

    A live file that has changed is the job that the watcher announces next.
    """
    root = roots.containing(notice.path)
    try:
        status = notice.path.stat()
    except (FileNotFoundError, NotADirectoryError):
        if root == notice.path:  # `replay` was given this one file.
            raise Vanished("unreadable", f"no such file: {notice.path} has vanished") from None
        if moved := _moved_to(notice, root, roots):
            return notice.model_copy(update={"uri": moved.as_uri()})
        if is_unmounted(root):
            raise Unmounted("unreadable", f"no such file, and {root} is empty or missing: is it mounted?") from None
        raise Vanished("unreadable", f"no such file: {notice.path} has vanished") from None
    except OSError as error:
        raise GranuleError("unreadable", f"cannot read the file: {error.strerror}") from None
    if notice.replay_run or (status.st_size, status.st_mtime_ns) == (notice.size, notice.mtime_ns):
        return notice
    inspection = inspect(notice.path, status)
    if inspection.zeros:
        check_zeros(notice.path, inspection.zeros)
    return notice if inspection.job == content_of(notice.id) else notice.model_copy(update={"id": inspection.job})


def folder_of(notice: Notice, roots: Roots) -> str:
    """The subfolder of its root that holds a granule; empty at the top. In a bucket, its whole prefix."""
    if notice.is_remote:
        return notice.uri.rpartition("/")[0] if notice.uri.startswith("s3://") else ""
    path, root = notice.path, roots.containing(notice.path)
    return printable("/".join(path.relative_to(root).parts[:-1])) if path.is_relative_to(root) else ""


def _moved_to(notice: Notice, root: Path, roots: Roots) -> Path | None:
    """A live job's id is its content's hash. A replayed one has only its name, size and time to go by."""
    for entry in walk_files(str(root), {}):
        if isinstance(entry, OSError) or ignored_by_name(entry.name):
            continue
        with suppress(OSError, GranuleError):
            if (status := entry.stat()).st_size == notice.size and roots.containing(Path(entry.path)):
                is_alike = (entry.name, status.st_mtime_ns) == (notice.path.name, notice.mtime_ns)
                if is_alike if notice.replay_run else inspect(entry.path, status).job == content_of(notice.id):
                    return Path(entry.path)
    return None
