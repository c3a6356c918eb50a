"""A wrong variable is named in one line. Every server and proxy here is a closed port on loopback."""

import pytest

import kustream
from kustream.sources import retries, s3
from testbed.brokers import free_port
from testbed.site import kustream as run


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("AWS_ENDPOINT_URL", "127.0.0.1:9"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:port"),
        ("AWS_ENDPOINT_URL_S3", "localhost"),
        ("AWS_DEFAULT_REGION", "us east 1"),
        ("KUSTREAM_PPS_URL", "127.0.0.1:9"),
    ],
)
def test_a_setting_that_cannot_be_right(variable, value, monkeypatch):
    monkeypatch.setenv(variable, value)
    done = run("fetch", "pps://nrt" if "PPS" in variable else "s3://radar/in", "--list", status=2)
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"error: {variable}")


@pytest.mark.parametrize("source", ["pps://nrt", "earthdata://GPM_2AKu", "s3://radar/in"])
@pytest.mark.parametrize(("variable", "scheme"), [("http_proxy", "http"), ("HTTP_PROXY", "socks9")])
def test_a_proxy_that_does_not_work_is_blamed_and_not_the_server(source, variable, scheme, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_DELAY_SECONDS", 0.001)
    monkeypatch.setattr(s3, "ATTEMPTS", 1)
    for name in ("no_proxy", "http_proxy", "all_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.setenv("PPS_EMAIL", "someone@example.org")
    monkeypatch.setenv(variable, f"{scheme}://someone:secret@127.0.0.1:{free_port()}")
    with pytest.raises(kustream.SourceError, match=f"the proxy that {variable} names does not work") as caught:
        kustream.list_granules(source)
    assert "secret" not in str(caught.value)
