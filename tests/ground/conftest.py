import importlib.util
import socket

import pytest

# `make lowest` cannot install the extra `ground`. The tests that remain say so through the `ground` fixture.
if importlib.util.find_spec("xradar") is None:
    collect_ignore = ["test_matching.py", "test_ranking.py", "test_radar_files.py", "test_real_pair.py"]


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """wradlib and xradar can download. Child processes are forked, so this holds in them too."""

    def refuse(*arguments):
        raise AssertionError("a comparison tried to use the network")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)


@pytest.fixture(scope="session")
def ground():
    from testbed.needs import peer

    peer("xradar")
    return importlib.import_module("testbed.ground")


@pytest.fixture(scope="session")
def pair(ground, library, tmp_path_factory):
    """A SYNTHETIC storm. The radar reads 2.5 dB low, our Ze is right, and the official Z is half corrected."""
    return ground.synthetic_pair(tmp_path_factory.mktemp("storm"), library, 20, offset_db=2.5, official=0.5)


@pytest.fixture(scope="session")
def odim(ground, pair, tmp_path_factory):
    return ground.write_odim(tmp_path_factory.mktemp("radar") / "volume.h5", pair.volume)
