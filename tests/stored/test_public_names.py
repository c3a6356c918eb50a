"""No released name may go. Add new ones to public_names.txt when they are released."""

import inspect
from pathlib import Path

import typer

import kustream
from kustream.cli.main import app
from kustream.core.fields import FIELDS
from kustream.stream.config.config import Config
from kustream.stream.config.config_file import _keys
from kustream.stream.operations.housekeeper import Housekeeper
from kustream.stream.service.loop import Service
from kustream.stream.service.metrics import WatcherMetrics, WorkerMetrics


def command_names(command, path):
    yield from (f"{path} {option}" for parameter in command.params for option in parameter.opts if option[0] == "-")
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_names(inner, f"{path} {name}")


def public_names():
    yield from command_names(typer.main.get_command(app), "command kustream")
    for name in kustream.__all__:
        yield f"python {name}"
        if inspect.isfunction(member := getattr(kustream, name)):
            yield from (f"python {name} {parameter}" for parameter in inspect.signature(member).parameters)
    yield from (f"key {key}" for key in _keys(Config))
    yield from (f"variable {name}" for name in FIELDS)
    service = Service(Config(state=Path.cwd()))
    registry = service.registry
    Housekeeper(service, watches=False, works=False).step()  # A disk has no series before it is measured.
    WatcherMetrics(registry), WorkerMetrics(registry)
    for family in registry.collect():
        if family.name.startswith("kustream_"):
            yield " ".join([family.type, family.name, *sorted(family.samples[0].labels.keys() - {"le"})])


def test_every_released_name_still_exists():
    released = set(Path(__file__).with_name("public_names.txt").read_text().splitlines())
    assert len(released) > 100 and released - set(public_names()) == set()
