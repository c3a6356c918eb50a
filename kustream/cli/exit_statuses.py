"""What each command's exit statuses mean. `--help` and the manual's reference both show this table."""

import typer

_WRONG_CONFIG = "An argument or the configuration is wrong."
_SERVICE = {
    0: "It was told to stop or, with --drain, it has caught up.",
    1: "It cannot go on. With --drain also: a granule failed, a source cannot be read, or it was stopped early.",
    2: "An argument or the configuration is wrong, or the library is missing or damaged.",
}

EXIT_STATUSES = {
    "demo": {
        0: "Every step worked.",
        1: "A step failed, for example on a bad granule.",
        2: "An argument is wrong, or the folder holds files that the demo would overwrite.",
    },
    "fetch": {
        0: "Every granule is in the folder or was listed, or none fits the filters.",
        1: "A granule could not be downloaded, or the source is down or refuses the login.",
        2: "An argument is wrong, or a folder that was given has no granule.",
    },
    "library build": {
        0: "The library is built, and every granule was read.",
        1: "A granule failed, and the library was built from the rest; or no library could be built.",
        2: "An argument is wrong, or no granule was found.",
    },
    "library info": {
        0: "The library is whole.",
        1: "Its bucket is down, or the picture could not be written.",
        2: "An argument is wrong, or the library is missing or damaged.",
    },
    "library rollback": {
        0: "The earlier version is in use.",
        1: "There is no library there, or it has no earlier version to go back to.",
        2: "An argument is wrong.",
    },
    "correct": {
        0: "Every granule that fits the filters has its product.",
        1: "A granule failed, and the rest were corrected; or a source or the disk stopped the run.",
        2: "An argument is wrong, no granule was found, or the library is missing or damaged.",
    },
    "evaluate": {
        0: "The report covers every granule.",
        1: "A granule failed, and the report covers the rest; or no report could be made.",
        2: "An argument is wrong, no granule was found, or the library is missing or damaged.",
    },
    "compare": {
        0: "The report is written, whatever its verdict, and every file could be used.",
        1: "A file could not be used. The report covers the rest, if anything is left.",
        2: "An argument is wrong, the extra `ground` is not installed, or no product overlaps a radar volume.",
    },
    "plot": {
        0: "The picture is written.",
        1: "A product could not be read, or the picture could not be written.",
        2: "An argument is wrong.",
    },
    "explain": {
        0: "The picture is written.",
        1: "The product or the granule could not be read, or the picture could not be written.",
        2: "An argument is wrong, the product has no such profile, or the library is missing or damaged.",
    },
    "export": {
        0: "The copy is written.",
        1: "The product or the granule could not be read, or the copy could not be written.",
        2: "An argument is wrong, or the product was made from another granule.",
    },
    "watch": {
        0: _SERVICE[0],
        1: "It cannot go on. With --drain also: a source cannot be read, or it was stopped early.",
        2: _WRONG_CONFIG,
    },
    "work": _SERVICE,
    "run": _SERVICE,
    "replay": {
        0: "The granules are queued, there were none, or the run is cancelled.",
        1: "A granule could not be queued, a source does not work, or it was interrupted.",
        2: _WRONG_CONFIG,
    },
    "tail": {0: "With --drain, it has printed every message.", 1: "The bus cannot be read.", 2: _WRONG_CONFIG},
    "status": {
        0: "The status is printed or, with --check, there is no problem.",
        1: "The bus or the register cannot be read. With --check also: there is a problem.",
        2: _WRONG_CONFIG,
    },
    "granules": {0: "The list is printed, even if it is empty.", 1: "The register cannot be read.", 2: _WRONG_CONFIG},
    "gaps": {
        0: "The gaps are listed or, with --fill, their granules are queued.",
        1: "The bus or the register cannot be read. With --fill also: no source has some part of a gap.",
        2: _WRONG_CONFIG,
    },
    "retry": {
        0: "The dead letters are sent again or dismissed, or there were none.",
        1: "The bus or the register does not work.",
        2: _WRONG_CONFIG,
    },
    "prune": {
        0: "What was past its retention is deleted or, with --dry-run, listed.",
        1: "A folder, a bucket or the state could not be read or changed.",
        2: _WRONG_CONFIG,
    },
}


def add_to_help(app: typer.Typer, prefix: str = "") -> None:
    """End the help of each of the app's commands with its exit statuses."""
    for group in app.registered_groups:
        if group.typer_instance:
            add_to_help(group.typer_instance, f"{prefix}{group.name} ")
    for command in app.registered_commands:
        if command.callback and (statuses := EXIT_STATUSES.get(prefix + command.callback.__name__)):
            command.epilog = "\n\n".join(f"Exit status {status}: {meaning}" for status, meaning in statuses.items())
