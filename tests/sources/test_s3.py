"""Against a real S3 server."""

import sys

import pytest

import kustream
from kustream.library_store.mirror import Mirror
from kustream.sources.connect import open_store
from kustream.sources.s3 import Bucket
from testbed.site import kustream as command


def test_a_prefix_is_listed_like_a_folder(bucket, granules, tmp_path):
    first, second = (granule.read_bytes() for granule in granules[:2])
    objects = {
        "in/a/g.h5": first,
        "in/b c/g.h5": second,
        "in/no-suffix": first,
        "in/notes.txt": b"text",
        "in/x.h5.part": first,
    }
    for key, content in (objects | {"inbox/other.h5": first, "in/.hidden/g.h5": first}).items():
        bucket.put(key, content)
    paths = kustream.fetch(f"{bucket.address}/in/", tmp_path / "out")
    assert sorted((path.name, path.read_bytes()) for path in paths) == sorted(
        [("g.h5", first), ("g.h5", second), ("no-suffix", first)]
    )
    for address in kustream.list_granules(f"{bucket.address}/in"):
        assert kustream.list_granules(address) == [address]


def test_a_listing_of_many_pages(bucket):
    for number in range(5):
        bucket.put(f"g{number}.h5", b"")
    assert len(list(Bucket(bucket.address).objects("", MaxKeys=2))) == 5


def test_a_store_keeps_a_name_that_is_taken(bucket):
    store = open_store(f"{bucket.address}/products")
    store.put("a", b"first", replace=False)
    with pytest.raises(FileExistsError):
        store.put("a", b"second", replace=False)
    with store.stream("products/a", 2) as stream:
        assert (b"".join(stream.blocks), stream.offset, stream.size) == (b"rst", 2, 5)


def test_each_refusal_says_what_to_do(bucket, monkeypatch):
    with pytest.raises(kustream.SourceError, match="there is no bucket missing"):
        kustream.list_granules("s3://missing")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
    with pytest.raises(kustream.LoginError, match=r"\(SignatureDoesNotMatch\); check AWS_ACCESS_KEY_ID"):
        kustream.list_granules(bucket.address)
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(kustream.ConfigError, match=r"pip install 'kustream\[s3\]'"):
        kustream.list_granules(bucket.address)


def test_build_correct_and_evaluate_with_everything_in_a_bucket(bucket, ocean, granule, product, tmp_path):
    for key, path in (*(("ocean", path) for path in ocean), ("new", granule)):
        bucket.put(f"{key}/{path.name}", path.read_bytes())
    library = f"{bucket.address}/library"
    command("library", "build", f"{bucket.address}/ocean", "--out", library)
    command("correct", f"{bucket.address}/new", "--library", library, "--out", f"{bucket.address}/products")
    (key,) = bucket.keys("products")
    (tmp_path / "p.nc").write_bytes(bucket.get(key))
    assert kustream.read_product(tmp_path / "p.nc") == product
    assert (
        "% matched"
        in command("evaluate", f"{bucket.address}/ocean", "--sample", 1, "--cross-validate", "--out", tmp_path).stdout
    )


def test_a_copy_fetches_only_new_parts_mends_itself_and_does_not_grow(bucket, ocean, granules, tmp_path, monkeypatch):
    address, fetched, fetch_part = f"{bucket.address}/library", [], Mirror._fetch_part
    mirror = Mirror(address, tmp_path / "machine")
    monkeypatch.setattr(Mirror, "_fetch_part", lambda self, part: (fetched.append(part.file), fetch_part(self, part)))
    kustream.build_library(ocean, address)
    mirror.update()
    (segment,) = mirror.published().segments
    kustream.build_library(granules[0], address, append=True)
    fetched.clear()
    mirror.update()
    assert fetched == [part.file for part in mirror.published().parts[1:]] and mirror.published().parts[0] == segment

    (mirror.folder / segment.file).write_bytes(b"damaged")
    Mirror(address, tmp_path / "machine").update()
    assert len(kustream.open_library(mirror.folder, verify=True)) == mirror.published().standards

    for source in ocean:
        kustream.build_library(source, address)
        mirror.update()
    assert len(list(mirror.folder.glob("*.kulib"))) == 4 and len(bucket.keys()) == 4 + 2

    kustream.build_library(ocean, address)
    bucket.put(f"library/{mirror.published().catalogue.file}", b"damaged")
    with pytest.raises(kustream.LibraryError, match="does not match its checksum"):
        mirror.update()
    assert len(kustream.open_library(mirror.folder, verify=True).info()["sources"]) == 1


def test_of_two_builds_on_two_machines_one_is_told(bucket, ocean, tmp_path, monkeypatch):
    def other_machine(*_):
        monkeypatch.setenv("KUSTREAM_CACHE", str(tmp_path / "other"))
        kustream.build_library(ocean[1], bucket.address)

    with pytest.raises(kustream.LibraryError, match="another build changed"):
        kustream.build_library(ocean[0], bucket.address, on_file=other_machine)
    assert kustream.open_library(bucket.address).info()["sources"][0]["name"] == ocean[1].name
