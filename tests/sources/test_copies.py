"""`fetch` keeps a file only if it is whole, and still what its source has."""

import io
import os
import shutil

import pytest
from boto3.s3.transfer import TransferConfig

import kustream
from kustream.sources.fetch import fetch_granules
from kustream.sources.granules import Granules
from testbed.granules import with_hole


def outcomes(source, folder):
    return [fetched.outcome for fetched in fetch_granules(Granules.find(source), folder)]


@pytest.mark.parametrize("sparse", [True, False], ids=["sparse", "preallocated"])
def test_a_file_with_a_hole_is_fetched_again(nasa, granule, sparse, tmp_path):
    nasa.add(granule, live=True)
    (path,) = kustream.fetch("pps://nrt", tmp_path)
    with_hole(granule.read_bytes(), path, 40_960, 81_920, sparse=sparse)
    assert outcomes("pps://nrt", tmp_path) == ["fetched"] and path.read_bytes() == granule.read_bytes()
    assert outcomes("pps://nrt", tmp_path) == ["present"]


def test_a_source_with_a_hole_fails(granule, tmp_path):
    holed = with_hole(granule.read_bytes(), tmp_path / "g.h5", 40_960, 81_920)
    assert outcomes(holed, tmp_path / "out") == ["failed"] and os.listdir(tmp_path / "out") == []


@pytest.mark.parametrize("kind", ["folder", "bucket", "bucket, in parts"])
def test_other_bytes_of_the_same_length_are_fetched_again(kind, granule, request, tmp_path):
    bucket = None if kind == "folder" else request.getfixturevalue("bucket")
    source, out = f"{bucket.address}/in" if bucket else tmp_path / "g.h5", tmp_path / "out"
    padding = b"x" * (9 << 20 if "parts" in kind else 0)

    def publish(content):
        if bucket:
            bucket.client.upload_fileobj(io.BytesIO(content), bucket.name, "in/g.h5", Config=TransferConfig())
        else:
            source.write_bytes(content)
            os.utime(source, (0, 0))

    publish(granule.read_bytes() + padding + b"old")
    assert outcomes(source, out) + outcomes(source, out) == ["fetched", "present"]
    publish(new := granule.read_bytes() + padding + b"new")
    with pytest.warns(kustream.KustreamWarning, match="differed from its source, and was replaced"):
        assert kustream.fetch(source, out)[0].read_bytes() == new
    (copies := tmp_path / "copies").mkdir()
    shutil.copyfile(out / "g.h5", copies / "g.h5")  # It has no record of where it came from.
    assert outcomes(source, copies) == ["present"]
