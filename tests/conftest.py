import gc
import os
from collections import Counter
from contextlib import closing

import pytest
from hypothesis import settings

import kustream
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.sources import retries
from testbed.brokers import java_command, shared_apache, shared_tansu
from testbed.disks import mounted
from testbed.granules import sample
from testbed.nasa import Nasa
from testbed.needs import tool
from testbed.shared import serve_workers, shared
from testbed.site import Site

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")

# Whatever a test does, it cannot reach NASA, AWS or a metadata address, nor use the login of whoever runs it.
for name in [name for name in os.environ if name.startswith(("AWS_", "EARTHDATA_", "PPS_"))]:
    del os.environ[name]
os.environ |= dict.fromkeys(("KUSTREAM_PPS_URL", "KUSTREAM_CMR_URL", "AWS_ENDPOINT_URL"), "http://127.0.0.1:9")
os.environ |= dict.fromkeys(("NETRC", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
os.environ |= {
    "AWS_ACCESS_KEY_ID": "dummy-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
}
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "no_proxy": "127.0.0.1"}

LONGEST = ("test_soak.py", "test_docs.py", "test_kafka.py", "test_monitoring.py")
"""These files take longest, so the short tests should fill in beside them and not run before them."""


def pytest_addoption(parser):
    parser.addoption("--page", action="append", help="run only this page's examples in tests/test_docs.py")
    parser.addoption("--update-docs", action="store_true", help="write what the examples print into their pages")
    parser.addoption("--update-public-names", action="store_true", help="add new names to public_names.txt")


def pytest_configure(config):
    # Not in pyproject.toml, which pytest reads before it can import kustream from a plain clone.
    config.addinivalue_line("filterwarnings", "ignore::kustream.KustreamWarning")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As in the command: further threads would only spin.
    serve_workers()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that need a broker or run the services, so that `make quick` leaves them out."""
    longest_first(items, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")))
    for item in items:
        bus = item.callspec.params.get("site") if hasattr(item, "callspec") else None
        if {"kafka", "apache", "apache_broker"} & {bus, *item.fixturenames}:
            item.add_marker("broker")
        if {"site", "bucket"} & set(item.fixturenames):
            item.add_marker("services")


def longest_first(items, processes):
    """pytest-xdist deals each process one stretch of the list. Start each stretch with one of the `LONGEST`."""
    stretch, files = len(items) // processes, [[item for item in items if item.path.name == name] for name in LONGEST]
    items[:] = [item for item in items if item.path.name not in LONGEST]
    for number, tests in enumerate(files):
        items[number * stretch : number * stretch] = tests


def pytest_collection_finish():
    """Keep the garbage collector off the imported modules. It would search them again and again, in forks too."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_terminal_summary(terminalreporter):
    reasons = Counter(
        report.longrepr[2].removeprefix("Skipped: ") for report in terminalreporter.stats.get("skipped", ())
    )
    if reasons:
        terminalreporter.section("what was skipped, and why")
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count:4} {'test ' if count == 1 else 'tests'}  {reason}")


@pytest.fixture(scope="session")
def ocean(tmp_path_factory):
    """Three synthetic ocean granules."""
    folder = tmp_path_factory.mktemp("ocean")
    return [write_synthetic(folder, Scene(seed, land_share=0)) for seed in (1, 2, 3)]


@pytest.fixture(scope="session")
def library(ocean, tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    kustream.build_library(ocean, folder)
    return folder


@pytest.fixture(scope="session")
def granules(tmp_path_factory):
    """Small synthetic granules that cross a coast, a day apart."""
    folder = tmp_path_factory.mktemp("granules")
    return [write_synthetic(folder, Scene(seed, scans=60, land_share=0.7)) for seed in range(10, 16)]


@pytest.fixture(scope="session")
def granule(granules):
    return granules[0]


@pytest.fixture(scope="session")
def product(granule, library):
    return kustream.correct(granule, library)


@pytest.fixture(scope="session")
def brisbane():
    return sample("2A-CS-151E24S154E30S")


@pytest.fixture(scope="session")
def brisbane_library(brisbane, tmp_path_factory):
    folder = tmp_path_factory.mktemp("brisbane-library")
    kustream.build_library(brisbane, folder)
    return folder


@pytest.fixture(scope="session")
def kafka():
    """The `kafka:` section for a broker that speaks today's protocol."""
    address = os.environ.get("KUSTREAM_TEST_KAFKA")
    return {"bootstrap_servers": address} if address else shared(shared_tansu).section


@pytest.fixture(scope="session")
def apache_broker():
    """Apache Kafka, with its own tools. It is shared, so a test that kills a broker must start its own."""
    java_command()
    return shared(shared_apache)


@pytest.fixture(scope="session")
def apache(apache_broker):
    """The `kafka:` section for Apache Kafka."""
    return apache_broker.section


@pytest.fixture
def site(request, tmp_path, library):
    """On the embedded bus, unless parametrised with the name of a broker's fixture."""
    bus = getattr(request, "param", "embedded")
    made = Site(tmp_path / "site", library, None if bus == "embedded" else request.getfixturevalue(bus), fresh=False)
    yield made
    made.close()


@pytest.fixture
def small_disk(tmp_path):
    with mounted(tmp_path / "disk", 16) as folder:
        yield folder


@pytest.fixture
def nasa(monkeypatch):
    """The mock, with the login set, and with little waiting between attempts in this process."""
    with closing(Nasa()) as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(retries, "FIRST_DELAY_SECONDS", 0.001)
        yield server


@pytest.fixture(scope="session")
def s3_server():
    from testbed.buckets import Store, seaweedfs

    tool("weed")
    return Store(shared(seaweedfs))


@pytest.fixture
def bucket(s3_server, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server.url)
    monkeypatch.setenv("KUSTREAM_CACHE", str(tmp_path / "cache"))
    return s3_server.new_bucket()
