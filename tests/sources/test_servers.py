"""PPS and Earthdata, against the mock."""

import os
import time
from contextlib import closing
from dataclasses import replace
from email.utils import formatdate

import pytest
import trustme

import kustream
from kustream.sources import download
from kustream.sources.connect import open_source
from kustream.sources.granules import Granules
from kustream.sources.rules import SourceMonitor
from kustream.sources.selection import Selection
from kustream.sources.source import CONNECTIONS
from testbed.nasa import LOGIN_PAGE, PASSWORD, SECRETS, USER, Nasa, nasa_name

NAME, EARTHDATA = nasa_name("20200111"), "earthdata://GPM_2AKu"
DAY = {"start": "2020-01-11", "end": "2020-01-11"}
each_source = pytest.mark.parametrize("source", ["pps://nrt", "pps://archive", EARTHDATA])


@pytest.fixture
def content(nasa, granule):
    nasa.feed[NAME] = nasa.archive[NAME] = granule.read_bytes()
    return nasa.feed[NAME]


@pytest.fixture
def fetch(content, tmp_path):
    def fetch(source):
        assert kustream.fetch(source, tmp_path / "out", **DAY) == [tmp_path / "out" / NAME]
        assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == {NAME: content}

    return fetch


@pytest.fixture
def refused(content, tmp_path):
    def refused(source, kind, message):
        with pytest.raises(kind, match=message) as caught:
            kustream.fetch(source, tmp_path / "out", **DAY)
        assert not any(secret.lower() in str(caught.value).lower() for secret in SECRETS)
        assert list(tmp_path.glob("out/*")) == []

    return refused


def names(source, **filters):
    return [address.rpartition("/")[2] for address in kustream.list_granules(source, **filters)]


@pytest.mark.parametrize(
    "setting",
    [
        {"line_end": "\r\n"},
        {"file_prefix": "/text"},
        {"nothing": (200, b"<html>No files found</html>")},
        {"redirects": False},
        {"gives_length": False},
    ],
    ids=str,
)
@each_source
def test_each_way_that_a_server_may_behave(nasa, fetch, source, setting):
    vars(nasa).update(setting)
    fetch(source)
    fetch(source)
    assert nasa.downloads == [(NAME, 0)]


@pytest.mark.parametrize(
    ("ranges", "offsets"), [("honoured", [0, 1, 2]), ("ignored", [0, 0, 0]), ("refused", [0, 0, 0])]
)
@each_source
def test_a_broken_transfer_resumes_or_starts_again(nasa, fetch, content, source, ranges, offsets):
    nasa.ranges = ranges
    nasa.file_faults += ["break", None, "break"] if ranges == "refused" else ["break", "break"]
    fetch(source)
    assert [offset for _, offset in nasa.downloads] == [third * (len(content) // 3) for third in offsets]


@pytest.mark.parametrize(
    "fault", ["stall", "being written", (500,), (503,), (429,), (200, b"<html>Maintenance</html>")], ids=str
)
def test_a_passing_fault_is_retried(nasa, fetch, fault, monkeypatch):
    monkeypatch.setenv("KUSTREAM_NETWORK_TIMEOUT", "0.5")
    nasa.file_faults += [fault, "break", "being written"]
    nasa.listing_faults += [(502,), (200, b"")]
    fetch("pps://nrt")
    assert not nasa.file_faults


def test_a_break_is_seen_without_a_length_and_an_expired_link_is_asked_anew(nasa, fetch):
    nasa.gives_length = False
    nasa.file_faults += ["break", (403, b"<Error>Request has expired</Error>")]
    fetch(EARTHDATA)
    assert sum(path.startswith("/data/") for _, path, _ in nasa.requests) == 3


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_honoured(nasa, content, as_date, tmp_path):
    nasa.file_faults.append((429, b"", {"Retry-After": formatdate(time.time() + 90, usegmt=True) if as_date else 90}))
    with (tmp_path / "file").open("w+b") as file:
        transfer, waits = download.Download(file), []
        transfer.cancelled.wait = waits.append
        transfer.granule(SourceMonitor(open_source("pps://nrt")), f"pps://nrt/radar/KuL2/{NAME}")
    assert 60 < max(waits) <= 90


@pytest.mark.parametrize(
    ("fault", "message"),
    [("being written", "truncated"), ((500,), "status 500"), ((404,), "no such file"), ((200, b"text"), "not an HDF5")],
    ids=str,
)
def test_a_lasting_fault_puts_nothing_in_place(nasa, refused, fault, message):
    nasa.broken[NAME] = fault
    refused("pps://nrt", kustream.GranuleError, message)


def test_a_download_has_a_size_limit(nasa, content, tmp_path):
    nasa.gives_length = False
    with (tmp_path / "file").open("w+b") as file, pytest.raises(kustream.GranuleError, match="limit of 100,000 bytes"):
        download.Download(file, 100_000).granule(
            SourceMonitor(open_source("pps://nrt")), f"pps://nrt/radar/KuL2/{NAME}"
        )
    assert (tmp_path / "file").stat().st_size <= 100_000


@pytest.mark.parametrize("fault", [(500,), (200, b""), (200, b"<html>Down for maintenance</html>")], ids=str)
@each_source
def test_a_failed_listing_is_no_empty_one(nasa, refused, source, fault):
    nasa.listing_faults += [fault] * 20
    refused(source, kustream.SourceError, "127.0.0.1")


@pytest.mark.parametrize("refusal", [(401, LOGIN_PAGE), (403, b""), (200, LOGIN_PAGE)], ids=lambda refusal: refusal[0])
@each_source
def test_a_wrong_login_is_one_message_and_is_not_hammered(nasa, refused, source, refusal):
    nasa.email, nasa.token, nasa.refusal = "other", "other", refusal
    refused(source, kustream.LoginError, "EARTHDATA_TOKEN" if source == EARTHDATA else "PPS_EMAIL")
    assert sum("Authorization" in headers for _, _, headers in nasa.requests) == 1


@each_source
def test_no_login_says_what_to_set(nasa, refused, source, monkeypatch):
    monkeypatch.delenv("PPS_EMAIL")
    monkeypatch.delenv("EARTHDATA_TOKEN")
    refused(source, kustream.LoginError, "needs a login: set (PPS_EMAIL|EARTHDATA_TOKEN)")


def test_an_application_that_is_not_approved(nasa, refused):
    nasa.is_approved = False
    refused(EARTHDATA, kustream.LoginError, "approve .*NASA GESDISC DATA ARCHIVE.* at https://x.test/approve")


@pytest.mark.parametrize("makes_tokens", [True, False])
@pytest.mark.parametrize("form", ["token", "password", "netrc"])
def test_each_form_of_login_works_and_stays_at_its_origin(nasa, fetch, form, makes_tokens, tmp_path, monkeypatch):
    nasa.makes_tokens = makes_tokens
    entry = f"machine urs.earthdata.nasa.gov login {USER} password {PASSWORD}\n" if form == "netrc" else ""
    (tmp_path / "netrc").write_text(entry + "default login anyone password anywhere\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    if form != "token":
        monkeypatch.delenv("EARTHDATA_TOKEN")
    if form == "password":
        monkeypatch.setenv("EARTHDATA_USERNAME", USER)
        monkeypatch.setenv("EARTHDATA_PASSWORD", PASSWORD)
    fetch(EARTHDATA)
    ((_, _, headers),) = [request for request in nasa.requests if request[0]]
    assert not {"Authorization", "Cookie"} & set(headers)


def test_pps_keeps_its_login_from_another_origin(nasa, fetch):
    nasa.file_faults.append((302, b"", {"Location": f"{nasa.other_url}/signed/{NAME}"}))
    fetch("pps://nrt")
    assert nasa.requests[-1][0] and "Authorization" not in nasa.requests[-1][2]


def test_tls_is_verified_and_never_given_up(content, refused, fetch, tmp_path, monkeypatch):
    authority = trustme.CA()
    with closing(Nasa(authority.issue_cert("127.0.0.1"))) as secure:
        secure.feed[NAME] = secure.archive[NAME] = content
        for name, value in secure.environment.items():
            monkeypatch.setenv(name, value)
        refused("pps://nrt", kustream.SourceError, "certificate .* is not trusted")
        assert secure.requests == []
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        refused(EARTHDATA, kustream.GranuleError, "not encrypted")
        fetch("pps://nrt")


def test_no_name_leads_out_of_the_folder(nasa, fetch, tmp_path):
    nasa.extra_lines = [f"/radar/KuL2/../../{NAME}.h5", "..\\..\\x.h5", "/radar/KuL2/.hidden.h5", "C:x.h5", "a\0.h5"]
    fetch("pps://nrt")
    nasa.archive[f"../{NAME}"] = b"x"
    fetch(EARTHDATA)
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("source", ["pps://archive", EARTHDATA])
def test_an_archive_is_listed_by_period_and_version(nasa, source):
    nasa.page_size = 2
    old, new = ([nasa_name(f"202001{day:02}", hour=23, version=v) for day in range(1, 9)] for v in ("V07A", "V08A"))
    nasa.archive = dict.fromkeys(old + new, b"")
    period = {"start": "2020-01-03", "end": "2020-01-06"}
    assert names(source, **period) == new[1:6] and names(source, **period, product_version="V07") == old[1:6]
    assert names(source, **period, sample=2) == [new[2], new[4]]


def test_earthdata_takes_the_version_that_has_the_period(nasa, content):
    assert names(EARTHDATA) == [NAME]
    nasa.listing_faults.append((400, b'{"errors": ["West must be within [-180.0] and [180.0]"]}'))
    with pytest.raises(kustream.ConfigError, match="West must be"):
        names(EARTHDATA)


@pytest.mark.parametrize("source", ["pps://archive", EARTHDATA])
@pytest.mark.parametrize(
    ("old_days", "new_days", "preferred", "expected", "note"),
    [
        ("12345", "678", None, "77777888", "V07 for 2020-01-01 to 2020-01-05, V08 for 2020-01-06 to 2020-01-08"),
        ("12345", "456", None, "777888", "V07 for 2020-01-01 to 2020-01-03, V08 for 2020-01-04 to 2020-01-06"),
        ("12345", "456", "V07A", "777778", "V07 for 2020-01-01 to 2020-01-05, V08 for 2020-01-06"),
        ("123", "2", None, "777", "V07 for 2020-01-01 to 2020-01-03"),
        ("123", "2", "V08", "787", "V07 for 2020-01-01, V08 for 2020-01-02, V07 for 2020-01-03"),
        ("12", "12", "V05", "88", "V08 for 2020-01-01 to 2020-01-02"),
    ],
)
def test_every_time_is_covered_in_one_version(nasa, source, old_days, new_days, preferred, expected, note):
    for days, version in ((old_days, "V07A"), (new_days, "V08A")):
        nasa.archive |= {nasa_name(f"2020010{day}", version=version): b"" for day in days}
    found = Granules.find(source, replace(Selection.of("2020-01-01", "2020-01-08"), preferred_version=preferred))
    assert [(entry.start.day, entry.version[2]) for entry in found.entries] == list(enumerate(expected, 1))
    assert found.notes == [f"{source} has several product versions; taking {note}"]


def test_a_box_is_left_to_earthdata_and_checked_after_a_download_from_pps(nasa, content, tmp_path):
    nasa.outside_box = {NAME}
    assert kustream.fetch(EARTHDATA, tmp_path, bbox=(0, 80, 1, 81)) == [] and nasa.downloads == []
    with pytest.warns(kustream.KustreamWarning, match="cannot filter by box"):
        assert kustream.fetch("pps://nrt", tmp_path, bbox=(0, 80, 1, 81)) == [] == list(tmp_path.iterdir())
    assert kustream.fetch("pps://nrt", tmp_path, bbox=(-180, -70, 180, 70)) == [tmp_path / NAME]


def test_several_downloads_run_at_once_but_not_many(nasa, content, tmp_path):
    nasa.feed, nasa.bytes_per_second = {nasa_name(f"202001{day:02}"): content for day in range(1, 10)}, 3 * len(content)
    assert len(kustream.fetch("pps://nrt", tmp_path)) == 9 and 1 < nasa.most_at_once <= CONNECTIONS


@each_source
def test_a_listed_address_is_corrected_like_its_file(content, source, library, product):
    (address,) = kustream.list_granules(source, **DAY)
    fetched = kustream.correct(address, library)
    assert fetched.attributes["granule"] == NAME
    assert fetched.attributes["granule_digest"] == product.attributes["granule_digest"]


@pytest.mark.parametrize("address", ["pps://ftp", "https://host/x.h5", "s3://key:hunter2@bucket", "earthdata://"])
def test_a_wrong_address_is_refused_without_quoting_a_secret(address):
    with pytest.raises(kustream.ConfigError) as caught:
        kustream.list_granules(address)
    assert "hunter2" not in str(caught.value)
