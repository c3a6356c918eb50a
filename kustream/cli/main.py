"""The `kustream` command. Commands import their work only when they run, which keeps `--help` quick."""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from kustream.cli import batch, compare, demo, exit_statuses, fetch, library, operations, products, services
from kustream.cli.common import EXIT_FAILED, EXIT_USAGE, LINUX_ONLY, complain
from kustream.core.errors import ConfigError, KustreamError, KustreamWarning
from kustream.system.tuning import collect_seldom

app = typer.Typer(
    help="Correct the GPM Ku-band radar for rain attenuation over land. New here? Try `kustream demo`.",
    epilog="Exit status: 0 success, 1 some input failed, 2 wrong usage or configuration.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.add_typer(library.app, name="library")
for command in (
    demo.demo,
    fetch.fetch,
    batch.correct,
    batch.evaluate,
    compare.compare,
    products.plot,
    products.explain,
    products.export,
    *services.COMMANDS,
    *operations.COMMANDS,
):
    app.command(cls=compare.ListsAfterOptions if command is compare.compare else None)(command)
exit_statuses.add_to_help(app)


def _show_version(wanted: bool) -> None:
    if wanted:
        from kustream.system.version import kustream_version

        print(f"kustream {kustream_version()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line, with a message instead of a traceback for anything that the user can mend."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Not every terminal can show ζ.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Our matrices are tiny, so more threads only cost CPU.
    collect_seldom()
    warnings.simplefilter("ignore", KustreamWarning)  # The commands print them in their own way.
    try:
        app(prog_name="kustream")
    except ModuleNotFoundError as error:
        if error.name != "fcntl":
            raise
        complain(f"error: {LINUX_ONLY}")
        sys.exit(EXIT_USAGE)
    except (KustreamError, OSError) as error:
        complain(f"error: {error}")
        sys.exit(EXIT_USAGE if isinstance(error, ConfigError) else EXIT_FAILED)
