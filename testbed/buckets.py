"""A real S3 server on loopback: SeaweedFS."""

import subprocess
import uuid
from contextlib import contextmanager, suppress

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from testbed.brokers import Server, free_port, wait_until
from testbed.needs import tool


@contextmanager
def seaweedfs(folder):
    """Start the server, and yield its URL."""
    weed = tool("weed")
    ports = {
        f"{part}.port{kind}": free_port() for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
    }
    # Its defaults send telemetry and listen on other addresses. Which extra ports it opens depends on its version.
    options = {"dir": folder, "ip": "127.0.0.1", "ip.bind": "127.0.0.1", "master.telemetry": "false", "s3": "true"}
    usage = subprocess.run([weed, "server", "-h"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
    options |= {port: 0 for port in ("s3.port.iceberg", "s3.port.lance") if f"-{port} " in usage}
    options |= {"master.volumeSizeLimitMB": 64, "volume.max": 1000, "s3.config": folder / "keys.json", **ports}
    (folder / "keys.json").write_text(
        '{"identities": [{"name": "test", "actions": ["Admin", "Read", "List", "Write"],'
        ' "credentials": [{"accessKey": "dummy-key", "secretKey": "dummy-secret"}]}]}'
    )
    server = Server([weed, "server", *(f"-{key}={value}" for key, value in options.items())], ports["s3.port"])
    try:
        assert server.start()
        store = Store(f"http://127.0.0.1:{server.port}")
        wait_until(store.works, step=0.3)
        yield store.url
    finally:
        server.kill()


def _expect_nothing(request, **_):
    """After an empty upload with this header, botocore may misread the connection's next answer, and hang."""
    del request.headers["Expect"]


class Store:
    def __init__(self, url):
        keys = {"aws_access_key_id": "dummy-key", "aws_secret_access_key": "dummy-secret", "region_name": "us-east-1"}
        self.url = url
        self.client = boto3.client("s3", endpoint_url=url, config=Config(retries={"max_attempts": 0}), **keys)
        self.client.meta.events.register("before-sign.s3.PutObject", _expect_nothing)

    def works(self):
        with suppress(BotoCoreError, ClientError):
            return self.client.put_object(Bucket=self.new_bucket().name, Key="probe", Body=bytes(1 << 16))
        return None

    def new_bucket(self):
        name = f"b{uuid.uuid4().hex[:12]}"
        self.client.create_bucket(Bucket=name)
        return BucketForTests(self.client, name)


class BucketForTests:
    def __init__(self, client, name):
        self.client, self.name, self.address = client, name, f"s3://{name}"

    def put(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def keys(self, prefix=""):
        return [
            item["Key"] for item in self.client.list_objects_v2(Bucket=self.name, Prefix=prefix).get("Contents", ())
        ]
