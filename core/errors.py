"""Errors whose message is written for the user."""


class KustreamError(Exception):
    """Base of every error that kustream raises on purpose. Its message names the cause.

    Example:
        >>> try:
        ...     kustream.read_product("granule.HDF5")
        ... except kustream.KustreamError as error:
        ...     print(error)
        granule.HDF5 is not a kustream product; `kustream correct` makes one from a granule
    """


class KustreamWarning(UserWarning):
    """The work was done, but the user should know something about it.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", kustream.KustreamWarning)
    """


class ConfigError(KustreamError):
    """A setting or an argument is wrong.

    Example:
        >>> try:
        ...     kustream.correct("granule.HDF5", "library", constraint="worst")
        ... except kustream.ConfigError as error:
        ...     print(error)
        constraint must be auto, matched or best, not 'worst'
    """


class LibraryError(KustreamError):
    """A library is missing, damaged, too new, or cannot be built.

    Example:
        >>> try:
        ...     kustream.open_library("nowhere")
        ... except kustream.LibraryError as error:
        ...     print("no library")
        no library
    """


class SourceError(KustreamError, OSError):
    """A server or a bucket does not work just now. `retry_after` is how many seconds it asked us to wait.

    Example:
        >>> try:
        ...     addresses = kustream.list_granules("pps://nrt")
        ... except kustream.SourceError as error:
        ...     print(f"try again in {error.retry_after or 60} s")
    """

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class LoginError(SourceError):
    """A server or a bucket refuses the login, so that trying again at once would not help.

    Example:
        >>> try:
        ...     addresses = kustream.list_granules("pps://nrt")
        ... except kustream.LoginError as error:
        ...     raise SystemExit(error)
    """


class GranuleError(KustreamError):
    """One input cannot be processed. `cause` says why.

    Args:
        cause: One of `CAUSES`, for a program to act on.
        message: What is wrong, for a person.

    Example:
        >>> try:
        ...     kustream.correct("missing.HDF5", "library")
        ... except kustream.GranuleError as error:
        ...     print(error.cause)
        unreadable
    """

    CAUSES = (
        "not_hdf5",
        "truncated",
        "corrupt",
        "wrong_product",
        "missing_datasets",
        "bad_layout",
        "missing_filter",
        "too_large",
        "external_data",
        "unreadable",
        "download",
        "timeout",
        "crash",
        "outside_roots",
        "bad_message",
        "internal",
    )

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(cause, message)
        self.cause = cause

    def __str__(self) -> str:
        return str(self.args[1])


class Outage(KustreamError):
    """Something that the service depends on does not work just now."""


def upgrade_advice(newest_known: int) -> str:
    """The end of every refusal of a stored format that is newer than the code."""
    return f"this release reads up to {newest_known}: upgrade kustream"
