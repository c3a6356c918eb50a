"""Go back to the library as it was before the last build or append."""

from contextlib import suppress

from kustream.core.errors import LibraryError
from kustream.library_store.library import Library
from kustream.library_store.locations import folder_to_write
from kustream.library_store.manifest import MANIFEST, PREVIOUS, Manifest, no_library, read_manifest
from kustream.library_store.writer import build_lock
from kustream.sources.connect import Location
from kustream.system.files import sync


def roll_back(location: Location) -> Manifest:
    """Returns what is published now. It goes one step only, so doing it twice cannot bring the bad library back."""
    with folder_to_write(location, PREVIOUS) as folder:
        if not (folder / MANIFEST).exists() and not (folder / PREVIOUS).exists():
            raise no_library(str(location))
        with build_lock(folder):
            previous = read_manifest(folder, PREVIOUS) if (folder / PREVIOUS).exists() else None
            with suppress(LibraryError):  # A damaged manifest is one more reason to go back.
                previous = None if previous == read_manifest(folder) else previous
            if previous is None:
                why = "it has been built only once or rolled back already, or release 1.0.0 last built it"
                raise LibraryError(f"{location} holds no earlier version to go back to: {why}")
            Library(folder, previous).verify()
            (folder / PREVIOUS).replace(folder / MANIFEST)
            sync(folder)
    return previous
