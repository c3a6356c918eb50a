"""A Sphinx extension that writes the site's contents, and its reference of commands and Python names, from the code."""

import inspect
import re
import shutil
from pathlib import Path

import typer

import kustream
from kustream.cli.exit_statuses import EXIT_STATUSES
from kustream.cli.main import app as command_line


def commands(group=None, prefix=""):
    """Each command that does work, with its name as the user types it."""
    for name, command in (group or typer.main.get_command(command_line)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def command_section(name, command):
    context = command.context_class(command, info_name=f"kustream {name}")
    usage = re.sub("[{}]", "", " ".join([context.info_name, *command.collect_usage_pieces(context)]))
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    parameters = [_parameter_row(spelling, meaning) for spelling, meaning in records]
    statuses = [f"| {status} | {_prose(meaning)} |" for status, meaning in EXIT_STATUSES[name].items()]
    return "\n".join(
        [
            f"## kustream {name}\n\n{_prose(inspect.cleandoc(command.help))}\n\n```text\n{usage}\n```\n",
            "| Argument | Meaning |\n|---|---|",
            *parameters,
            "\n| Exit status | Meaning |\n|---|---|",
            *statuses,
        ]
    )


def _parameter_row(spelling, meaning):
    without_python_type = re.sub(r" <(list\[.*\]|str|path|file)>$", "", spelling)
    cells = (f"`{without_python_type}`", _prose(meaning))
    return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"


def _prose(text):
    """Help text as Markdown: options are set as code, and no other character is taken for markup."""
    pieces = text.split("`")
    for place in range(0, len(pieces), 2):
        plain = re.sub(r"[*<\[\]]", r"\\\g<0>", pieces[place])
        pieces[place] = re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", plain)
    return "`".join(pieces)


def python_sections():
    sections = {"Functions": [], "Classes": [], "Errors and warnings": []}
    for name in kustream.__all__:
        member = getattr(kustream, name)
        if inspect.isfunction(member):
            sections["Functions"].append(f".. autofunction:: kustream.{name}")
        elif inspect.isclass(member) and issubclass(member, Exception):
            sections["Errors and warnings"].append(f".. autoexception:: kustream.{name}\n   :show-inheritance:")
        elif inspect.isclass(member):
            sections["Classes"].append(f".. autoclass:: kustream.{name}\n   :members:")
    return [f"## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(entries) + "\n```" for title, entries in sections.items()]


def contents(readme):
    """The README's table of pages, as the sidebar. A page that is missing from the table fails the build."""
    pages = re.findall(r"^\| \[(.+?)\]\((\S+)\.md\) \|", readme, re.MULTILINE)
    return "\n".join(["```{toctree}", ":hidden:", *(f"{title} <{page}>" for title, page in pages), "```"])


def _complete_page(app, page, source):
    additions = []
    if page == app.config.root_doc:
        additions = [contents(source[0])]
    elif page == "docs/commands":
        additions = [command_section(name, command) for name, command in sorted(commands())]
    elif page == "docs/python-api":
        additions = python_sections()
    source[0] = "\n\n".join([source[0], *additions])


def _add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _complete_page)
    app.connect("build-finished", _add_index)
