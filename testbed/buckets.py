"""A real S3 server on loopback: SeaweedFS."""

import sys
import uuid
from contextlib import suppress
from pathlib import Path

import boto3
import psutil
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from testbed.brokers import Server, free_port, wait_until


class SeaweedFs:
    def __init__(self, folder):
        ports = {
            f"{part}.port{kind}": free_port() for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
        }
        # Its defaults send telemetry and listen on other addresses.
        options = {"dir": folder, "ip": "127.0.0.1", "ip.bind": "127.0.0.1", "master.telemetry": "false", "s3": "true"}
        options |= {"s3.port.iceberg": 0, "s3.port.lance": 0, "master.volumeSizeLimitMB": 64, "volume.max": 1000}
        options |= {"s3.config": folder / "keys.json", **ports}
        (folder / "keys.json").write_text(
            '{"identities": [{"name": "test", "actions": ["Admin", "Read", "List", "Write"],'
            ' "credentials": [{"accessKey": "dummy-key", "secretKey": "dummy-secret"}]}]}'
        )
        command = [
            Path(sys.executable).parent / "weed",
            "server",
            *(f"-{key}={value}" for key, value in options.items()),
        ]
        self.server, self.url = Server(command, ports["s3.port"]), f"http://127.0.0.1:{ports['s3.port']}"
        keys = {"aws_access_key_id": "dummy-key", "aws_secret_access_key": "dummy-secret", "region_name": "us-east-1"}
        self.client = boto3.client("s3", endpoint_url=self.url, config=Config(retries={"max_attempts": 0}), **keys)

    def __enter__(self):
        assert self.server.start()
        wait_until(self._works, step=0.3)
        return self

    def _works(self):
        with suppress(BotoCoreError, ClientError):
            return self.client.put_object(Bucket=self.new_bucket().name, Key="probe", Body=bytes(1 << 16))
        return None

    def new_bucket(self):
        name = f"b{uuid.uuid4().hex[:12]}"
        self.client.create_bucket(Bucket=name)
        return BucketForTests(self.client, name)

    def __exit__(self, *_):
        for child in psutil.Process(self.server.process.pid).children():
            child.kill()
        self.server.kill()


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
