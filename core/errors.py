"""Errors whose message is written for the user."""


class KustreamError(Exception):
    """Base of every error that kustream raises on purpose."""


class KustreamWarning(UserWarning):
    """The work was done, but the user should know something about it."""


class ConfigError(KustreamError):
    """A setting or an argument is wrong."""


class LibraryError(KustreamError):
    """A library is missing, damaged, too new, or cannot be built."""


class SourceError(KustreamError, OSError):
    """A server or a bucket does not work just now. `retry_after` is how many seconds it asked us to wait."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class LoginError(SourceError):
    """A server or a bucket refuses the login, so that trying again at once would not help."""


class GranuleError(KustreamError):
    """One input cannot be processed. `cause` is one of `CAUSES`."""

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


def upgrade_advice(newest_known: int) -> str:
    """The end of every refusal of a stored format that is newer than the code."""
    return f"this release reads up to {newest_known}: upgrade kustream"
