"""What counts as covered, and `gaps --fill`."""

import json
import shlex
import shutil
import time
from contextlib import closing

import pytest

from kustream.stream.bus.bus import Topic
from kustream.stream.config.config import Config
from kustream.stream.operations.housekeeper import prune
from kustream.stream.register.gaps import covered, recent_gaps
from kustream.stream.register.register import Register
from testbed.granules import contents, write_hdf5
from testbed.history import feed_name, record, summary
from testbed.site import kustream

T, HOUR = 1_577_836_800, 3600  # 2020-01-01
YEAR_2046, YEAR_2001 = 2_400_000_000_000, 1_000_000_000_000


def in_hours(state, question=covered):
    with closing(Register(state, "ku")) as register:
        return [tuple(round((limit / 1000 - T) / HOUR, 2) for limit in span) for span in question(register)]


def queued(site):
    return [notice.granule for notice in site.notices(Topic.REPLAY)]


@pytest.mark.parametrize(
    "wrong", [{"last_scan_time": YEAR_2046}, {"first_scan_time": YEAR_2001}, {"last_scan_time": (T + 9 * HOUR) * 1000}]
)
def test_a_span_stretched_by_a_bad_scan_is_cut_to_the_times_in_its_name(tmp_path, wrong):
    record(tmp_path, summary(T, **wrong), summary(T + 7 * HOUR))
    assert in_hours(tmp_path) == [(0, 0.5), (7, 7.5)] and in_hours(tmp_path, recent_gaps) == [(0.5, 7)]


@pytest.mark.parametrize(
    "wrong",
    [
        {"last_scan_time": YEAR_2046},
        {"first_scan_time": YEAR_2001},
        {"first_scan_time": YEAR_2046, "last_scan_time": YEAR_2046 + 60_000},
    ],
)
def test_an_impossible_span_with_no_times_in_its_name_covers_nothing(tmp_path, wrong):
    record(tmp_path, summary(T, granule="a.h5", **wrong), summary(T + HOUR, minutes=600, granule="six orbits.h5"))
    assert in_hours(tmp_path) == [(1, 11)]


def test_a_span_into_the_future_that_was_stored_by_pruning_hides_no_gap(tmp_path):
    record(tmp_path, summary(T + 5 * HOUR), summary(T + 7 * HOUR))
    with closing(Register(tmp_path, "ku")) as register, register.database.transaction() as database:
        database.execute("INSERT INTO covered VALUES (?, ?)", (T * 1000, YEAR_2046))
    assert in_hours(tmp_path) == [(0, 5.5), (7, 7.5)]


@pytest.mark.parametrize(
    ("name", "later", "expected"),
    [
        ("a.h5", summary(T, 30, granule="a.h5", uri="file:///elsewhere/a.h5"), [(0, 0.5)]),
        ("a.h5", summary(T, 30, granule="a.h5", product="a.12345678.kustream.nc"), [(0, 0.5)]),
        (feed_name(T, 60), summary(T + 2 * HOUR, granule=feed_name(T, 60), product="marked.nc"), [(2, 2.5)]),
        ("latest.h5", summary(T + 2 * HOUR, granule="latest.h5", product="marked.nc"), [(0, 1), (2, 2.5)]),
    ],
    ids=["same product", "same address and times", "same name of NASA's", "a name used again"],
)
def test_a_replaced_granule_covers_nothing(tmp_path, name, later, expected):
    record(tmp_path, later, summary(T, 60, granule=name, finished=T))
    assert in_hours(tmp_path) == expected


def test_a_granule_can_still_be_replaced_after_others_were_pruned(tmp_path):
    record(tmp_path, summary(T, arrived=T, finished=T), summary(T + HOUR, 60, granule="a.h5"))
    assert [pruned.number for pruned in prune(Config(state=tmp_path), ["state"])] == [1]
    record(tmp_path, summary(T + HOUR, 30, granule="a.h5"))
    assert in_hours(tmp_path) == [(0, 0.5), (1, 1.5)]


def test_a_replay_of_earlier_days_opens_no_gap_in_the_live_feed(tmp_path):
    record(tmp_path, summary(T - 48 * HOUR, replay_run="r"), summary(T), summary(T + 2 * HOUR))
    record(tmp_path, summary(T + HOUR, 60, replay_run="r"))
    assert in_hours(tmp_path, recent_gaps) == [(0.5, 1)]


def test_an_outage_of_over_five_days_counts_as_five(tmp_path):
    record(tmp_path, summary(T), summary(T + 200 * HOUR))
    assert in_hours(tmp_path, recent_gaps) == [(80.5, 200)]


def test_a_start_with_no_end_runs_to_now_and_the_last_hours_are_not_overdue(site):
    start = int(time.time()) - 2 * HOUR
    record(site.config.state, summary(start))
    since = time.strftime("%FT%TZ", time.gmtime(start))
    (gap,) = map(json.loads, site.run("gaps", "--start", since, "--json").stdout.splitlines())
    assert gap["seconds"] == pytest.approx(time.time() - start - 1800, abs=30)
    assert "too recent" in site.run("gaps", "--start", since, "--fill").stderr
    assert site.run("gaps").stdout == "no gaps\n"


def test_overlaps_count_once_and_the_proposed_command_fills_the_gap(site, granule, tmp_path):
    header, arrays = contents(granule)
    (archive := tmp_path / "the archive").mkdir()
    cuts = {"a": (0, 12), "b": (8, 20), "c": (20, 25), "missing": (22, 45), "d": (45, 60)}
    for name, scans in cuts.items():
        write_hdf5(archive / f"{name}.h5", header, {key: values[slice(*scans)] for key, values in arrays.items()})
        if name != "missing":
            site.drop(archive / f"{name}.h5")
    site.run("run", "--drain")
    (gap,) = map(json.loads, site.run("gaps", "--json").stdout.splitlines())
    assert (gap["start"], gap["end"], gap["seconds"]) == ("2020-01-11T00:00:16.800Z", "2020-01-11T00:00:31.500Z", 14.7)
    command = shlex.split(gap["command"])[1:]
    assert f"not filled: {gap['start']} to {gap['end']}" in kustream(*command, status=1).stderr and queued(site) == []
    site.configure(roots=["no such folder", str(archive)])
    kustream(*command)
    assert "1 granule had been queued already" in kustream(*command).stdout and queued(site) == ["missing.h5"]
    site.run("work", "--drain")
    assert site.run("gaps", "--fill").stdout == "no gaps\n"
    wider = site.run("gaps", "--start", "2020-01-10", "--end", "2020-01-11T00:01", "--json").stdout.splitlines()
    assert [json.loads(line)["seconds"] for line in wider] == [86400, 18.7]


def orbit_name(start, minutes=90):
    return feed_name(start, minutes).replace(".V08A.RT-NC", ".000001.V08A.HDF5")


@pytest.fixture
def feed_with_gaps(site, nasa):
    """From 0:30 to 3:00 is missing. The feed still has the last half hour of that, and the archive the whole day."""
    site.configure(inbox=None, source="pps://nrt")
    record(site.config.state, summary(T), summary(T + 3 * HOUR))
    nasa.feed |= {feed_name(T + minute * 60): b"" for minute in (150, 180)}
    nasa.archive |= {orbit_name(T + minute * 60): b"" for minute in range(-30, 600, 90)}
    return site


def test_the_archive_fills_only_what_the_feed_no_longer_has(feed_with_gaps):
    assert "3 granules queued" in feed_with_gaps.run("gaps", "--fill").stdout
    assert queued(feed_with_gaps) == [orbit_name(T - 1800), orbit_name(T + HOUR), feed_name(T + 9000)]


def test_the_archive_is_used_while_the_feed_is_down(feed_with_gaps, nasa):
    nasa.listing_faults.append(nasa.refusal)
    feed_with_gaps.run("gaps", "--fill")
    assert queued(feed_with_gaps) == [orbit_name(T + minute * 60) for minute in (-30, 60, 150)]


def test_what_cannot_be_filled_is_named_with_the_reason(feed_with_gaps):
    feed_with_gaps.configure(roots=[])
    complaints = feed_with_gaps.run("gaps", "--fill", status=1).stderr
    assert "not filled: 2020-01-01T00:29:59.300Z to 2020-01-01T02:30:00.000Z" in complaints
    assert "pps://archive was not searched, because it is not in `roots`" in complaints
    assert queued(feed_with_gaps) == [feed_name(T + 9000)]
    refusal = feed_with_gaps.run("gaps", "--fill", "--from", "pps://archive", status=2).stderr
    assert "Add its source to `roots`" in refusal


def test_a_granule_that_failed_or_is_done_gives_way_to_another_copy(site, granules, tmp_path):
    names = [path.name for path in granules[:2]]
    (site.inbox / names[0]).write_text("<html>")
    site.run("run", "--drain", status=1)
    site.drop(granules[1])
    start = T + 11 * 24 * HOUR  # Of the second granule, whose scans we say were all bad but the first.
    only_one_scan = {"granule": names[1], "uri": (site.inbox / names[1]).as_uri(), "last_scan_time": start * 1000}
    record(site.config.state, summary(start, **only_one_scan))
    (archive := tmp_path / "archive").mkdir()
    copies = [shutil.copy(path, archive) for path in granules[:2]]
    site.configure(roots=[str(archive)])
    site.run("gaps", "--start", "2020-01-11", "--end", "2020-01-12", "--fill", status=1)
    assert [str(notice.path) for notice in site.notices(Topic.REPLAY)] == copies
