"""Every name that a user's program may rely on, one to a line, as the code that is imported offers them.

To add a release's new names: python -m pytest tests/stored/test_public_names.py --update-public-names
"""

import ast
import dataclasses
import enum
import importlib
import inspect
import json
import logging
import pkgutil
import re
import typing
from pathlib import Path

import msgpack
import pydantic
import typer

import kustream
from kustream.cli.main import app
from kustream.stream.bus.bus import Topic
from kustream.stream.config.config import Config
from kustream.stream.operations.housekeeper import Housekeeper
from kustream.stream.service.loop import Service
from kustream.stream.service.metrics import WatcherMetrics, WorkerMetrics
from testbed.site import kustream as run

PROTOCOLS = ("__eq__", "__getitem__", "__iter__", "__len__", "__reduce__", "_repr_html_")
VARIABLE = re.compile(r"(KUSTREAM|EARTHDATA|PPS|AWS)_[A-Z_]*[A-Z]|NETRC|REQUESTS_CA_BUNDLE|SSL_CERT_FILE")


def public_names(site, granules):
    """`site` is a fresh installation to try the commands in, and `granules` are two with a gap between them."""
    yield from command_names(typer.main.get_command(app), "command kustream")
    yield from python_names(site.config.library, granules[0])
    yield from configuration_keys(Config, "key ")
    yield from metric_names(site.folder)
    yield from names_in_the_source()
    yield from output_names(site, granules)


def command_names(command, path):
    yield path
    arguments = [parameter for parameter in command.params if parameter.opts[0][0] != "-"]
    yield from (f"{path} argument {place}" for place in range(1, len(arguments) + 1))
    for parameter in command.params:
        yield from (f"{path} {option}" for option in (*parameter.opts, *parameter.secondary_opts) if option[0] == "-")
    for kind in typing.get_type_hints(inspect.unwrap(command.callback)).values() if command.callback else ():
        for choices in (kind, *typing.get_args(kind)):
            if isinstance(choices, enum.EnumType):
                yield from (f"{path} choice {choice.value}" for choice in choices)
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_names(inner, f"{path} {name}")


def python_names(library, granule):
    instances = {
        "Library": kustream.open_library(library),
        "GranuleError": kustream.GranuleError("corrupt", ""),
        "SourceError": kustream.SourceError(""),
    }
    for name in kustream.__all__:
        yield f"python {name}"
        if inspect.isfunction(member := getattr(kustream, name)):
            yield from parameter_names(member, f"python {name}")
        elif inspect.isclass(member):
            yield from class_names(member, instances.get(name), f"python {name}")
    yield from (f"cause {cause}" for cause in kustream.GranuleError.CAUSES)
    product = kustream.correct(granule, library)
    yield from (f"variable {name}" for name in product)
    yield from (f"attribute {name}" for name in product.attributes)
    for method in ("to_xarray", "to_swath"):
        dataset = getattr(product, method)()
        yield from (f"xarray {method} {name}" for name in (*dataset.dims, *dataset.coords))


def class_names(kind, instance, path):
    yield from (f"{path} is a {base.__name__}" for base in kind.__mro__[1:-1])
    if inspect.isfunction(kind.__init__) and kind is not kustream.Library:  # Only `open_library` makes a Library.
        yield from parameter_names(kind, path)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for base in kind.__mro__ if base.__module__.startswith("kustream") for name in vars(base)]
    for name in (*fields, *own, *getattr(instance, "__dict__", ())):
        if name in PROTOCOLS or not name.startswith("_"):
            yield f"{path}.{name}"
        if not name.startswith("_") and callable(member := getattr(kind, name, None)):
            yield from parameter_names(member, f"{path}.{name}")


def parameter_names(function, path):
    """With the place of each one that can be passed without its name, and whether it can be left out."""
    parameters = [parameter for name, parameter in inspect.signature(function).parameters.items() if name != "self"]
    for place, parameter in enumerate(parameters, 1):
        yield f"{path} {parameter.name}"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{path} {parameter.name} is argument {place}"
        if parameter.default is not parameter.empty:
            yield f"{path} {parameter.name} is optional"


def configuration_keys(section, path):
    for name, field in section.model_fields.items():
        yield path + name
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if typing.get_origin(kind) is typing.Literal:
                yield from (f"{path}{name} value {value}" for value in typing.get_args(kind))
            elif isinstance(kind, type) and issubclass(kind, pydantic.BaseModel):
                yield from configuration_keys(kind, f"{path}{name}.")


def metric_names(folder):
    service = Service(Config(state=folder))
    Housekeeper(service, watches=False, works=False).step()  # A disk has no series before it is measured.
    WatcherMetrics(service.registry), WorkerMetrics(service.registry)
    for family in service.registry.collect():
        if family.name.startswith("kustream_"):
            labels = family.samples[0].labels.keys() - {"le"} if family.samples else ()
            yield " ".join([family.type, family.name, *sorted(labels)])


def names_in_the_source():
    """The loggers that the modules make, and the environment variables that they name in code."""
    for found in pkgutil.walk_packages(kustream.__path__, "kustream."):
        module = importlib.import_module(found.name)
        yield from (f"logger {value.name}" for value in vars(module).values() if is_our_logger(value))
        if module.__file__.endswith(".py"):
            for node in ast.walk(ast.parse(Path(module.__file__).read_text())):
                if isinstance(node, ast.Constant) and VARIABLE.fullmatch(str(node.value)):
                    yield f"environment {node.value}"


def is_our_logger(value):
    return isinstance(value, logging.Logger) and value.name.startswith("kustream")


def output_names(site, granules):
    """The routes of a service, and the keys in its messages, its log and the JSON that commands print."""
    site.configure(log={"format": "json"})
    for granule in granules[:2]:
        site.drop(granule)
    (site.inbox / "bad.h5").write_text("<html>")
    yield from json_keys("log", site.run("run", "--drain", status=1).stderr)
    site.run("replay", granules[0])
    for command in ("status", "granules", "gaps"):
        yield from json_keys(f"json {command}", site.run(command, "--json").stdout)
    yield from json_keys("json library info", run("library", "info", site.config.library, "--json").stdout)
    site.run("retry", "--dismiss", "--name", "bad")
    for topic in Topic:
        yield from (f"message {topic} {key}" for key in msgpack.unpackb(site.records(topic)[0].value))
    for topic in ("done", "failed", "fallback"):
        yield from (f"json tail {topic} {key}" for key in site.tail(topic)[0])
    site.configure(log={})
    service = site.start("watch").ready()
    yield from (f"route {route}" for route in ("/metrics", "/healthz", "/readyz") if service.get(route)[0] == 200)
    yield from json_keys("json /readyz", service.get("/readyz")[1])


def json_keys(path, text):
    def keys(value, prefix):
        if isinstance(value, dict):
            for key, inner in value.items():
                yield prefix + key
                yield from keys(inner, f"{prefix}{key}.")
        elif isinstance(value, list):
            for inner in value:
                yield from keys(inner, prefix)

    documents = [text] if text.startswith(("{\n", "[")) else text.splitlines()
    return keys([json.loads(document) for document in documents], f"{path} ")
