"""The Compose file and the units. Their commands run here on this machine, with paths and ports moved."""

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
from testbed.site import KUSTREAM

DEPLOY, BIN = REPOSITORY / "deploy", Path(sys.executable).parent
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
UNITS = sorted((DEPLOY / "systemd").iterdir())


def interpolated(text, variables):
    """Compose takes its syntax for variables from the shell."""
    script = 'printf %s "' + text.replace("$$", "\\$") + '"'
    return subprocess.run(["/bin/sh", "-c", script], env=variables, capture_output=True, text=True, check=True).stdout


def test_the_compose_file_passes_the_schema():
    command = [BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_stack_is_pinned_checked_and_private():
    for name, service in SERVICES.items():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        assert "healthcheck" in service or name == "library"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for variables in ({}, {"KUSTREAM_INBOX": "/feed"}):
            mounts = [interpolated(mount, variables).partition(":")[0] for mount in service["volumes"]]
            assert all((DEPLOY / mount).exists() for mount in mounts if mount.startswith("."))
    assert SERVICES["grafana"]["environment"]["GF_SECURITY_ADMIN_PASSWORD"].startswith("${GRAFANA_PASSWORD:?")
    assert re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["10001"]


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
@pytest.mark.parametrize("folders", [{}, {"KUSTREAM_INBOX": "/i", "KUSTREAM_ARCHIVE": "/a"}], ids=["nasa", "folders"])
def test_the_commands_and_configuration_of_the_compose_file(site, nasa, folders, ocean, granule, monkeypatch):
    def here(text):
        return text.replace("/data/", f"{site.folder}/").replace("/etc/kustream/", f"{site.folder}/")

    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    variables = folders or nasa.environment
    for name, value in SERVICES["worker"]["environment"].items():
        monkeypatch.setenv(name, here(interpolated(value, variables)))
    file = interpolated(SERVICES["worker"]["volumes"][0], variables).partition(":")[0]
    settings = {"inbox": None, "watch": {"poll_seconds": 0.2}} | yaml.safe_load(here((DEPLOY / file).read_text()))
    advertised = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"//{settings['kafka']['bootstrap_servers']}," in advertised
    site.configure(**settings | {"kafka": site.settings["kafka"], "metrics": {"port": 0}})
    site.inbox = site.inbox.rename(site.folder / "inbox")
    nasa.archive[nasa_name("20230601")] = ocean[0].read_bytes()
    (shutil.copytree(ocean[0].parent, site.folder / "archive") / "bad.h5").touch()
    subprocess.run(
        [*SERVICES["library"]["entrypoint"], here(interpolated(*SERVICES["library"]["command"], variables))], check=True
    )
    for name in ("watcher", "worker"):
        running = site.launch([*KUSTREAM, *map(here, SERVICES[name]["command"])]).ready()
        check = [
            part.replace(f"127.0.0.1:{settings['metrics']['port']}", running.address)
            for part in SERVICES[name]["healthcheck"]["test"][1:]
        ]
        subprocess.run(check, check=True)
    site.drop(granule) if folders else nasa.add(granule, live=True)
    assert (site.config.products / wait_until(site.summaries)[0].product).exists()


def test_the_units_pass_systemd_analyze():
    done = subprocess.run([tool("systemd-analyze"), "verify", *UNITS], capture_output=True, text=True)
    assert done.returncode == 0 and "kustream" not in done.stderr, done.stderr


def test_the_commands_of_the_units_with_the_example_configuration(site, nasa, library, granule, monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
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
