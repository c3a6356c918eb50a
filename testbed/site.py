"""An installation in a temporary folder, driven through the real command."""

import json
import re
import shutil
import signal
import subprocess
import sys
import urllib.error
import urllib.request
import uuid
from contextlib import closing

import yaml
from prometheus_client.parser import text_string_to_metric_families

from kustream.stream.bus.bus import Topic
from kustream.stream.bus.connect import open_bus
from kustream.stream.bus.messages import DeadLetter, Notice, Summary
from kustream.stream.config.config_file import load_config
from testbed.brokers import wait_until
from testbed.shared import shared
from testbed.warm import WarmProcess, warm_programs

KUSTREAM = [sys.executable, "-m", "kustream"]
ORPHANED_SPAWN = re.compile(
    r"Traceback .*\n(?:  .*\n)+    \w+ = reduction\.pickle\.load\(from_parent\)\n(?: +\^+\n)?EOFError"
)
"""What Python's multiprocessing prints, before any of our code runs, if a parent is killed while it starts a child."""


def warm(command):
    """The same command of Python's, forked from a process that has kustream imported: see testbed/warm/."""
    assert command[0] == sys.executable
    return [str(shared(warm_programs) / "python"), *command[1:]]


def kustream(*arguments, status=0, fresh=False, **options):
    """Run a command to its end. With `fresh` it gets a new interpreter, as it must to inherit limits or a user."""
    program = KUSTREAM if fresh or options.keys() - {"cwd", "env", "input", "stdin"} else warm(KUSTREAM)
    done = subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def http_get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


class Running:
    def __init__(self, command, log, *, fresh):
        self._log, command = log, [str(part) for part in command]
        with log.open("w") as file:
            if fresh or command[0] != sys.executable:
                self.process = subprocess.Popen(command, stdout=file, stderr=file)
            else:
                self.process = WarmProcess(warm(command), log.with_suffix(".pid"), stdout=file, stderr=file)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def address(self):
        return wait_until(lambda: re.search(r"metrics on http://([\d.:]+)", self.log))[1]

    def get(self, route):
        return http_get(f"http://{self.address}{route}")

    def ready(self):
        wait_until(lambda: self.get("/readyz")[0] == 200)
        return self

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [s for family in families for s in family.samples if s.name == f"kustream_{name}"]
        assert samples, name
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Site:
    """With `fresh`, each service that it starts gets a new interpreter, so that its memory can be measured."""

    def __init__(self, folder, library, kafka=None, *, fresh=True):
        self.fresh = fresh
        self.folder, self.file = folder, folder / "kustream.yaml"
        self.inbox, self.products = folder / "incoming", folder / "products"
        self.inbox.mkdir(parents=True)
        self.settings = {"inbox": "incoming", "library": str(library), "products": "products", "state": "state"}
        self.settings |= {"metrics": {"port": 0}}
        if kafka:
            name = f"t{uuid.uuid4().hex[:12]}"
            self.settings |= {"kafka": kafka, "topic_prefix": name, "group": name}
        self.configure()
        self._started = []

    def configure(self, **settings):
        self.settings |= settings
        self.file.write_text(yaml.safe_dump(self.settings))
        self.config = load_config(self.file)

    def run(self, *arguments, **options):
        return kustream(*arguments, "--config", self.file, **options)

    def start(self, *arguments, program=KUSTREAM):
        return self.launch([*program, *arguments, "--config", self.file])

    def launch(self, command):
        self._started.append(Running(command, self.folder / f"process-{len(self._started)}.log", fresh=self.fresh))
        return self._started[-1]

    def drop(self, source, name=None):
        """Arrive by rename."""
        target, staged = self.inbox / (name or source.name), self.folder / "staged"
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, staged)
        return staged.replace(target)

    def bus(self):
        return closing(open_bus(self.config))

    def records(self, topic):
        with self.bus() as bus:
            return list(bus.read(topic))

    def notices(self, topic=Topic.GRANULES):
        return [Notice.decode(record.value) for record in self.records(topic)]

    def summaries(self):
        return [Summary.decode(record.value) for record in self.records(Topic.DONE)]

    def dead_letters(self):
        return [DeadLetter.decode(record.value) for record in self.records(Topic.FAILED)]

    def backlog(self, topic=Topic.GRANULES):
        with self.bus() as bus:
            return bus.backlog(topic, self.config.group)

    def tail(self, topic):
        return [json.loads(line) for line in self.run("tail", topic, "--from-start", "--drain").stdout.splitlines()]

    def granules(self, *options):
        return [json.loads(line) for line in self.run("granules", "--json", *options).stdout.splitlines()]

    def close(self):
        for running in self._started:
            running.kill()
        for running in self._started:
            was_killed = running.process.returncode == -signal.SIGKILL
            assert "Traceback" not in (ORPHANED_SPAWN.sub("", running.log) if was_killed else running.log), running.log
