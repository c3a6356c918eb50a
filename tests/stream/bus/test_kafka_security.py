import ssl
from contextlib import closing

import pytest
import trustme
from kafka import KafkaProducer

from kustream.stream.bus.kafka_clients import Clients
from testbed.brokers import KEY_PASSWORD as SECRET
from testbed.brokers import wait_until, write_certificates
from testbed.relay import Relay


@pytest.fixture(params=["kafka", "apache"])
def tls_listener(request, site):
    """The `kafka:` section of a listener that asks for a client's certificate. The files are in the site's `keys`."""
    keys = site.folder / "keys"
    if request.param == "apache":
        broker = request.getfixturevalue("apache_broker")
        keys.symlink_to(broker.folder)
        yield broker.section | {"bootstrap_servers": f"127.0.0.1:{broker.tls_port}"}
        return
    keys.mkdir()
    write_certificates(keys)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=keys / "ca.pem")
    context.load_cert_chain(keys / "cert.pem", keys / "key.pem", SECRET)
    context.verify_mode = ssl.CERT_REQUIRED
    with closing(Relay(request.getfixturevalue("kafka"), tls=context)) as relay:
        yield relay.section


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_tls_with_a_client_key_whose_password_is_in_the_environment(site, tls_listener, granule, monkeypatch):
    client = tls_listener.get("client", {}) | {"security_protocol": "SSL", "ssl_password": {"env": "KEY_PASSWORD"}}
    client |= {"ssl_cafile": "keys/ca.pem", "ssl_certfile": "keys/cert.pem", "ssl_keyfile": "keys/key.pem"}
    kafka = tls_listener | {"client": client}
    site.configure(kafka=kafka, log={"level": "debug"})
    site.drop(granule)
    monkeypatch.setenv("KEY_PASSWORD", SECRET)
    assert SECRET not in site.run("run", "--drain").stderr
    assert len(site.summaries()) == 1

    trustme.CA().cert_pem.write_to_path(site.folder / "other.pem")
    site.configure(kafka=kafka | {"client": client | {"ssl_cafile": "other.pem"}})
    error = site.run("status", status=1).stderr
    assert "certificate verify failed" in error and "TLS handshake" in error

    site.configure(kafka=kafka)
    monkeypatch.setenv("KEY_PASSWORD", f"not-{SECRET}")
    assert SECRET not in site.run("status", status=1).stderr


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_sasl_settings_reach_the_client_and_a_refusal_logs_no_secret(site):
    (site.folder / "password").write_text(SECRET + "\n")
    sasl = {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "PLAIN", "sasl_plain_username": "nobody"}
    client = sasl | {"sasl_plain_password": {"file": "password"}}
    site.configure(kafka=site.settings["kafka"] | {"client": client}, log={"level": "debug"})

    class Recorder(dict):
        DEFAULT_CONFIG = KafkaProducer.DEFAULT_CONFIG

    assert Clients(site.config.kafka).make(Recorder).items() >= (sasl | {"sasl_plain_password": SECRET}).items()
    service = site.start("watch")
    wait_until(lambda: "trying again" in service.log)
    assert "the login failed" in service.log or "with our login" in service.log
    assert SECRET not in service.log + service.get("/readyz")[1] + service.get("/metrics")[1]
