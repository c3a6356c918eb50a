import subprocess

import pytest
from kafka import KafkaProducer

from kustream.stream.bus.kafka_clients import Clients
from testbed.brokers import ApacheKafka, free_port, wait_until
from testbed.needs import tool

SECRET = "correct-horse-battery"


def test_tls_with_a_client_key_whose_password_is_in_the_environment(site, granule, tmp_path, monkeypatch):
    def openssl(arguments):
        subprocess.run([tool("openssl"), *arguments.split()], cwd=tmp_path, check=True, capture_output=True)

    secret, names = f"pass:{SECRET}", "-subj /CN=localhost -addext subjectAltName=IP:127.0.0.1"
    openssl(f"req -x509 -newkey rsa:2048 -days 1 {names} -keyout key.pem -out cert.pem -passout {secret}")
    openssl(f"pkcs12 -export -in cert.pem -inkey key.pem -passin {secret} -out store.p12 -passout {secret}")
    stores = (
        f"ssl.{s}.location={tmp_path}/store.p12\nssl.{s}.password={SECRET}\nssl.{s}.type=PKCS12\n"
        for s in ("keystore", "truststore")
    )
    port = free_port()
    with ApacheKafka(
        tmp_path / "broker", f",SSL://127.0.0.1:{port}", "".join(stores) + "ssl.client.auth=required\n"
    ) as broker:
        files = {"ssl_cafile": "../cert.pem", "ssl_certfile": "../cert.pem", "ssl_keyfile": "../key.pem"}
        client = (
            broker.section["client"] | files | {"security_protocol": "SSL", "ssl_password": {"env": "KEY_PASSWORD"}}
        )
        site.configure(kafka={"bootstrap_servers": f"127.0.0.1:{port}", "client": client}, log={"level": "debug"})
        site.drop(granule)
        monkeypatch.setenv("KEY_PASSWORD", SECRET)
        assert SECRET not in site.run("run", "--drain").stderr
        assert len(site.summaries()) == 1
        openssl("req -x509 -newkey rsa:2048 -days 1 -subj /CN=other -nodes -keyout other.key -out other.pem")
        site.configure(kafka=site.settings["kafka"] | {"client": client | {"ssl_cafile": "../other.pem"}})
        assert (
            "certificate verify failed" in (error := site.run("status", status=1).stderr) and "TLS handshake" in error
        )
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
