"""The API inside the user's own pools of processes and threads."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import kustream


def build_fetch_and_correct(ocean, folder):
    (folder / "bad.h5").write_text("no granule")
    report = kustream.build_library([*ocean, folder / "bad.h5"], folder / "library")
    fetched = kustream.fetch("pps://nrt", folder / "fetched", bbox="-180,-89,180,89")
    return list(report.failed), fetched, kustream.correct("pps://nrt", folder / "library")


def test_a_worker_that_may_have_no_children_does_the_work_itself(nasa, ocean, granule, product, tmp_path):
    nasa.add(granule, live=True)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        failed, (fetched,), made = pool.apply(build_fetch_and_correct, (ocean, tmp_path))
    assert failed == [tmp_path / "bad.h5"] and fetched.read_bytes() == granule.read_bytes()
    assert made["ze"].tobytes() == product["ze"].tobytes()


def test_threads_may_correct_files_and_addresses_at_once(nasa, granule, library, product):
    nasa.add(granule, live=True)
    opened = kustream.open_library(library)
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(lambda source: kustream.correct(source, opened), [granule, "pps://nrt"] * 3))
    assert [one["ze"].tobytes() for one in made] == [product["ze"].tobytes()] * 6
