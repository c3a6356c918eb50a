import h5py
import numpy as np
import pytest

from kustream.hdf5.chunks import RayReader

LAYOUTS = {
    "gzip": {"chunks": (30, 49, 20), "compression": "gzip"},
    "shuffled": {"chunks": (30, 49, 20), "compression": "gzip", "shuffle": True},
    "oddly chunked": {"chunks": (7, 11, 6), "compression": "gzip"},
    "odd and shuffled": {"chunks": (13, 5, 19), "compression": "gzip", "shuffle": True},
    "uncompressed": {"chunks": (7, 11, 6)},
    "contiguous": {},
    "lzf": {"chunks": (30, 49, 20), "compression": "lzf"},
    "checksummed": {"chunks": (30, 49, 20), "compression": "gzip", "fletcher32": True},
}


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as opened:
        yield opened


def assert_reads_as_h5py(dataset):
    scan, ray = np.nonzero(np.random.default_rng(1).random(dataset.shape[:2]) < 0.2)
    np.testing.assert_array_equal(RayReader(dataset).take(scan, ray), dataset[()][scan, ray])
    assert len(RayReader(dataset).take(scan[:0], ray[:0])) == 0


@pytest.mark.parametrize("written", [100, 40], ids=["whole", "partly unwritten"])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<i2", "i1"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_as_h5py_does(file, layout, dtype, written):
    dataset = file.create_dataset("d", (100, 49, 20), dtype, fillvalue=-99, **LAYOUTS[layout])
    dataset[:written] = np.random.default_rng(0).normal(0, 30, (written, 49, 20))
    file.flush()
    assert_reads_as_h5py(dataset)


@pytest.mark.parametrize("shape", [(100, 49), (100, 49, 20, 2)])
def test_other_ranks(file, shape):
    values = np.random.default_rng(0).random(shape)
    assert_reads_as_h5py(file.create_dataset("d", data=values, chunks=(9, 8, 7, 1)[: len(shape)], compression="gzip"))


def test_a_chunk_stored_without_its_filter(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = file.create_dataset("d", (30, 49), "<f4", chunks=(30, 49), compression="gzip")
        dataset.id.write_direct_chunk((0, 0), np.arange(30 * 49, dtype="<f4").tobytes(), filter_mask=1)
    with h5py.File(tmp_path / "data.h5") as file:
        assert RayReader(file["d"]).take(np.array([2]), np.array([3])).tolist() == [101]


@pytest.mark.parametrize("layout", ["gzip", "odd and shuffled"])
def test_known_layouts_take_the_fast_path(file, layout, monkeypatch):
    dataset = file.create_dataset("d", data=np.ones((100, 49, 20), "f4"), **LAYOUTS[layout])
    file.flush()
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    assert RayReader(dataset).take(np.array([0, 99]), np.array([0, 48])).sum() == 40
