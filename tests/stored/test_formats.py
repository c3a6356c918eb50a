"""What earlier releases stored still opens whole, and what a later one stores is refused."""

import hashlib
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest

import kustream
from kustream.stream.bus.bus import Topic
from kustream.stream.bus.connect import open_bus
from kustream.stream.bus.messages import Batch, DeadLetter, Decision, Notice, Summary
from kustream.stream.config.config import Config
from kustream.stream.operations import status as operations
from kustream.stream.register.gaps import covered
from kustream.stream.register.listing import granule_lines
from kustream.stream.register.register import Register
from kustream.stream.replay.ledger import ReplayLedger
from kustream.stream.service.inspection import inspect
from kustream.stream.watcher.ledger import Ledger
from testbed.granules import assert_same_variables

RELEASES = sorted(Path(__file__).parent.glob("v[0-9]*"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.fixture
def old_product(stored):
    return kustream.read_product(stored / "SYNTHETIC.kustream.nc")


def values_in_the_file(stored):
    """What the release stored, read with plain h5py, so that a fault in today's reader cannot hide itself."""
    with h5py.File(stored / "SYNTHETIC.kustream.nc") as file:
        return {name: dataset[...] for name, dataset in file.items() if name not in ("profile", "bin")}


def assert_agree(new, old, names=None):
    assert set(old["match_flag"]) == {0, 1, 2}
    for name in names or old:
        tolerance = {"rtol": 1e-4, "atol": 1e-4} if old[name].dtype.kind == "f" else {"rtol": 0}
        np.testing.assert_allclose(new[name], old[name], err_msg=name, **tolerance)


def assert_agrees_with_format_1(new, old):
    """Release 1.1.0 changed the nearest tier's fit and the clutter zone. Each may move stored values only so far."""
    is_nearest, is_clutter = old["match_flag"] == 2, old["bin_clutter_free_bottom"][:, None] < np.arange(176)
    assert_agree(new, old, old.keys() - {"pia", "pia_low", "pia_high", "zm", "ze"})
    for name in ("pia", "pia_low", "pia_high"):
        np.testing.assert_allclose(new[name][~is_nearest], old[name][~is_nearest], rtol=1e-4, err_msg=name)
    np.testing.assert_allclose(new["pia"], old["pia"], rtol=0.25)
    assert ((new["pia_low"] < old["pia"]) & (old["pia"] < new["pia_high"]))[is_nearest].all()
    for name in ("pia_low", "pia_high"):
        np.testing.assert_allclose(np.log(new[name] / old[name])[is_nearest], 0, atol=np.log(2.5), err_msg=name)

    for name in ("zm", "ze"):
        np.testing.assert_array_equal(np.isnan(new[name]), np.isnan(old[name]), err_msg=name)
    np.testing.assert_allclose(new["zm"][~is_clutter], old["zm"][~is_clutter], atol=1e-4)
    # 1.0.0 kept Zm constant in the clutter zone. It now falls there, by the zone's share of the PIA.
    pia, fall = old["pia"][:, None], np.nan_to_num(old["zm"] - new["zm"])
    assert (fall > -1e-4).all() and (fall <= 0.35 * pia).all()
    # The correction ends on the PIA, so it moves as far as the PIA did, and a little with the change of Zm.
    moved = np.nan_to_num((new["ze"] - new["zm"]) - (old["ze"] - old["zm"]))
    assert (np.abs(moved) <= np.abs(new["pia"][:, None] - pia) + 0.06 * pia).all()


def assert_agrees_with_format_2(new, old):
    """Later releases improve the best estimate and the rain rate. Each must stay inside its stored 90% interval."""
    improved = ("pia_best", "rain_rate_near_surface")
    assert_agree(new, old, [name for name in old if not name.startswith(improved)])
    for name in improved:
        assert ((old[f"{name}_low"] <= new[name]) & (new[name] <= old[f"{name}_high"])).all(), name
        # Where 1.1.0's mean fell outside its own interval, it moved that end to it. Such a value was wrong.
        was_sound = (old[f"{name}_low"] < old[name]) | (old[name] == 0)
        assert np.count_nonzero(~was_sound) <= 1
        assert ((new[f"{name}_low"] <= old[name]) & (old[name] <= new[f"{name}_high"]))[was_sound].all(), name


def test_an_old_product_opens_with_the_values_that_were_stored(stored, old_product):
    old = values_in_the_file(stored)
    assert len(old) >= 20 and old.keys() == old_product.keys()
    for name, values in old.items():
        np.testing.assert_array_equal(old_product[name], values, err_msg=name)


def test_an_old_product_can_be_written_again(old_product, tmp_path):
    assert_same_variables(kustream.read_product(old_product.write(tmp_path)), old_product)


def test_a_configuration_that_names_one_type_accepts_the_library_built_from_it(stored, site, ocean):
    laws = kustream.open_library(stored / "library").info()["coefficients"]
    convective = laws["convective"] | {"alpha": list(laws["convective"]["alpha"])}
    site.configure(library=str(stored / "library"), coefficients={"convective": convective})
    site.run("work", "--drain")
    site.run("library", "build", ocean[0], "--out", stored / "library", "--append")
    assert kustream.open_library(stored / "library").info()["coefficients"] == laws


def test_the_library_gives_the_stored_product(stored, old_product):
    old, attributes = values_in_the_file(stored), old_product.attributes
    constraint = attributes.get("constraint", "matched")
    new = kustream.correct(stored / "SYNTHETIC.h5", stored / "library", constraint=constraint)
    by_format = {1: assert_agrees_with_format_1, 2: assert_agrees_with_format_2}
    by_format.get(attributes["kustream_format_version"], assert_agree)(new, old)
    assert all(np.isfinite(new[name]).all() for name in ("pia_best", "pia_best_high", "rain_rate_near_surface_low"))
    assert new.attributes["library_id"] == old_product.attributes["library_id"]


def test_the_library_can_be_appended_to(stored, ocean):
    before = kustream.open_library(stored / "library").info()["sources"]
    kustream.build_library(ocean, stored / "library", append=True)
    after = kustream.open_library(stored / "library", verify=True).info()
    assert after["sources"][:1] == before and after["standards"] == sum(s["standards"] for s in after["sources"])


def test_messages(stored, old_product):
    def read(topic, kind):
        return kind.decode((stored / f"{topic}.msgpack").read_bytes())

    notice, letter, summary = read("granules", Notice), read("failed", DeadLetter), read("done", Summary)
    assert (notice.id, notice.path, notice.size) == ("job1", Path("/inbox/SYNTHETIC.h5"), 1000)
    assert (letter.cause, Notice.decode(letter.original)) == ("truncated", notice)
    batches = [read(topic, Batch) for topic in ("corrected", "fallback")]
    assert (summary.profiles, summary.batches) == (len(old_product), [batch.id for batch in batches])
    joined = {name: np.concatenate([batch.columns[name].array() for batch in batches]) for name in batches[0].columns}
    assert_agree(
        {name: values[np.argsort(joined["ray"])] for name, values in joined.items()}, values_in_the_file(stored)
    )


def test_state(stored):
    config = Config(state=stored / "state")
    status = operations.status(config)
    # The stored dead letter is closed, because its job has a later summary.
    assert (status["backlog"]["live"], status["failures"], status["last_granule"]["job"]) == (1, 0, "job1")
    with closing(open_bus(config)) as bus:
        assert [DeadLetter.decode(record.value).id for record in bus.read(Topic.FAILED)] == ["letter1"]
        assert [record.value for record in bus.read(Topic.CORRECTED)] == [(stored / "corrected.msgpack").read_bytes()]
    with closing(open_bus(config)) as bus, closing(bus.subscribe([Topic.GRANULES], "kustream")) as subscription:
        assert Notice.decode(subscription.poll(0, [Topic.GRANULES]).value).id == "job2"
    with closing(Ledger(config.state)) as ledger:
        assert (ledger.signature("SYNTHETIC.h5"), ledger.path_of("job1")) == ((1000, 2000), "SYNTHETIC.h5")
    with closing(ReplayLedger(config.state)) as ledger:
        assert (ledger.roots(), ledger.begin("request1", [], restart=False)[1]) == ((Path("/archive"),), {"job3"})


@pytest.mark.parametrize("stored", RELEASES[1:], indirect=True, ids=lambda folder: folder.name)
def test_a_decision_and_the_register(stored):
    assert Decision.decode((stored / "control.msgpack").read_bytes()).dismissed_letters == ["letter0"]
    with closing(Register(stored / "state", "ku")) as register:
        rows = map(json.loads, "\n".join(granule_lines(register, (), None, as_json=True)).splitlines())
        assert [(row["granule"], row["state"]) for row in rows] == [
            ("SYNTHETIC.h5", "queued"),
            ("notes.txt", "ignored"),
        ]
        assert register.is_cancelled("run1") and len(covered(register)) == 1


def test_a_granule_keeps_the_job_id_that_ledgers_hold(stored):
    path = stored / "SYNTHETIC.h5"
    assert inspect(path, path.stat()).job == hashlib.sha256(path.read_bytes()).hexdigest()[:32]


def test_newer_formats_are_refused(stored):
    manifest = stored / "library" / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with h5py.File(stored / "SYNTHETIC.kustream.nc", "r+") as file:
        file.attrs["kustream_format_version"] = 99
    with closing(sqlite3.connect(stored / "state" / "bus.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    for attempt in (
        lambda: kustream.open_library(stored / "library"),
        lambda: kustream.read_product(stored / "SYNTHETIC.kustream.nc"),
        lambda: operations.status(Config(state=stored / "state")),
    ):
        with pytest.raises(kustream.KustreamError, match=r"format 99; this release reads up to \d: upgrade"):
            attempt()
