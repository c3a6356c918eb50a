"""Why a file in the inbox is ignored."""

_TEMPORARY_SUFFIXES = (".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", ".aria2", "~")


def ignore_reason(name: str) -> str:
    """Why a name that is no granule's is ignored."""
    return "temporary" if name.startswith(".") or name.lower().endswith(_TEMPORARY_SUFFIXES) else "unknown_name"
