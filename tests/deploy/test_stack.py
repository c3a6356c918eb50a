"""The Compose file and the units. Their commands run here on this machine, with paths and ports moved."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from kustream.stream.config.config import Config
from kustream.stream.config.config_file import load_config
from testbed.brokers import free_port, wait_until
from testbed.nasa import nasa_name
from testbed.needs import REPOSITORY, tool
from testbed.shared import shared
from testbed.site import KUSTREAM
from testbed.warm import warm_programs

DEPLOY, BIN = REPOSITORY / "deploy", Path(sys.executable).parent
FOLDERS = {"KUSTREAM_INBOX": "/in box", "KUSTREAM_ARCHIVE": "/archive"}
UNITS = sorted((DEPLOY / "systemd").iterdir())


def compose_config(**variables):
    """What Compose makes of the file. That needs no Docker daemon."""
    command = [tool("docker-compose"), "--file", DEPLOY / "compose.yaml", "config", "--format", "json"]
    environment = {"GRAFANA_PASSWORD": "x", "HOME": os.devnull} | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def services_with(**variables):
    done = compose_config(**variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.replace("$$", "$"))["services"]  # It prints a dollar sign as it would be typed.


def moved_to(folder, text):
    return text.replace("/data/", f"{folder}/").replace("/etc/kustream/", f"{folder}/")


def run_library_step(services, folder):
    library = services["library"]
    command = [*library["entrypoint"], moved_to(folder, *library["command"])]
    path = f"{shared(warm_programs)}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | library["environment"] | {"PATH": path}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("variables", [{}, FOLDERS], ids=["nasa", "folders"])
def test_the_stack_is_pinned_checked_and_private(variables):
    for name, service in services_with(**variables).items():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        assert "healthcheck" in service or name == "library"
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
        for mount in [mount for mount in service["volumes"] if mount["type"] == "bind"]:
            assert mount["read_only"] and (mount["source"] in variables.values() or Path(mount["source"]).exists())
    assert re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["10001"]


def test_grafana_does_not_start_without_a_password():
    done = compose_config(GRAFANA_PASSWORD="")
    assert done.returncode and "GRAFANA_PASSWORD" in done.stderr


@pytest.mark.parametrize("variable", FOLDERS)
def test_a_relative_folder_is_refused(variable, tmp_path):
    assert compose_config(**{variable: "data"}).returncode
    done = run_library_step(services_with(**{variable: "./data"}), tmp_path)
    assert done.returncode == 2 and "must be absolute paths, not ./data" in done.stderr


@pytest.mark.parametrize("day", ["20230601", "20260601"], ids=["2023 is reprocessed", "it is not"])
def test_the_library_from_nasa_is_of_the_live_feeds_version(nasa, ocean, tmp_path, day):
    nasa.archive |= {nasa_name(f"2023060{number}"): path.read_bytes() for number, path in enumerate(ocean[1:], 1)}
    nasa.archive[wanted := nasa_name(day, version="V08A")] = ocean[0].read_bytes()
    done = run_library_step(services_with(**nasa.environment), tmp_path)
    assert done.returncode == 0 and [name for name, _ in nasa.downloads] == [wanted], done.stderr


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
@pytest.mark.parametrize("folders", [{}, FOLDERS], ids=["nasa", "folders"])
def test_the_commands_and_configuration_of_the_compose_file(site, nasa, folders, ocean, granules, monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    services = services_with(**folders or nasa.environment)
    for name, value in services["worker"]["environment"].items():
        monkeypatch.setenv(name, value)
    (file,) = [mount["source"] for mount in services["worker"]["volumes"] if mount["target"].endswith(".yaml")]
    settings = {"inbox": None, "watch": {"poll_seconds": 0.2}}
    settings |= yaml.safe_load(moved_to(site.folder, Path(file).read_text()))
    advertised = services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"//{settings['kafka']['bootstrap_servers']}," in advertised
    site.configure(**settings | {"kafka": site.settings["kafka"], "metrics": {"port": 0}})
    site.inbox = site.inbox.rename(site.folder / "inbox")
    nasa.archive[nasa_name("20230601", version="V08A")] = ocean[0].read_bytes()
    nasa.add(granules[1], live=True)  # The real feed is never empty, so an empty one counts as a fault.
    (site.folder / "archive").mkdir()
    (site.folder / "archive" / "bad.h5").touch()
    shutil.copy(ocean[0], site.folder / "archive")
    assert run_library_step(services, site.folder).returncode == 0
    for name in ("watcher", "worker"):
        arguments = [moved_to(site.folder, word) for word in services[name]["command"]]
        running = site.launch([*KUSTREAM, *arguments]).ready()
        inside, check = f"127.0.0.1:{settings['metrics']['port']}", services[name]["healthcheck"]["test"][1:]
        subprocess.run([word.replace(inside, running.address) for word in check], check=True)
    site.drop(granules[0]) if folders else nasa.add(granules[0], live=True)
    (summary,) = wait_until(lambda: [one for one in site.summaries() if one.granule == granules[0].name])
    assert (site.config.products / summary.product).exists()


def test_the_units_pass_systemd_analyze():
    done = subprocess.run([tool("systemd-analyze"), "verify", *UNITS], capture_output=True, text=True)
    assert done.returncode == 0 and "kustream" not in done.stderr, done.stderr


def test_the_commands_of_the_units_with_the_example_configuration(site, nasa, library, granule, monkeypatch):
    monkeypatch.setenv("PATH", f"{shared(warm_programs)}{os.pathsep}{os.environ['PATH']}")
    site.configure(
        inbox=None, **yaml.safe_load((DEPLOY / "kustream.example.yaml").read_text().replace("/var/lib/kustream/", ""))
    )
    nasa.add(granule, live=True)
    shutil.copytree(library, site.config.library)
    running = []
    for unit in UNITS:
        command = re.search(r"^ExecStart=(.*)", unit.read_text(), re.MULTILINE)[1]
        command = re.sub(r"9464|%i", str(free_port()), command).replace("/etc/kustream", str(site.folder))
        running.append(site.launch(shlex.split(command)).ready())
    assert wait_until(site.summaries) and [service.stop() for service in running] == [0, 0]


def test_the_example_shows_the_true_defaults_and_its_kafka_section_loads(tmp_path):
    text = (DEPLOY / "kustream.example.yaml").read_text()
    (tmp_path / "k.yaml").write_text(re.sub(r"^# (kafka:|  )", r"\1", text, flags=re.MULTILINE))
    config = load_config(tmp_path / "k.yaml")
    assert config.kafka.client["sasl_plain_password"] == {"env": "KUSTREAM_KAFKA_PASSWORD"}
    folders = {"source", "library", "products", "state", "roots", "kafka"}
    assert config.model_dump(exclude=folders) == Config().model_dump(exclude=folders)
