"""The services on a remote source."""

import pytest

import kustream
from kustream.stream.bus.messages import Notice
from testbed.brokers import wait_until
from testbed.granules import assert_same_variables
from testbed.nasa import EMAIL, SECRETS, nasa_name
from testbed.site import Site
from testbed.site import kustream as command
from testbed.station import station_on


def on_feed(site, source="pps://nrt", **settings):
    site.configure(inbox=None, source=source, **{"watch": {"poll_seconds": 0.2}, "log": {"level": "debug"}} | settings)
    return site


def done(site):
    return sorted(summary.granule for summary in site.summaries())


def test_from_a_login_to_the_real_granule_corrected(nasa, site, brisbane, brisbane_library):
    nasa.add(brisbane)
    nasa.feed[nasa_name("20141206", hour=9, version="V05A", live=True)] = brisbane.read_bytes()
    nasa.file_faults += ["break", None, (503,), "break"]
    command(
        "library",
        "build",
        "pps://archive",
        "--start",
        "2014-12-06",
        "--end",
        "2014-12-06",
        "--out",
        site.folder / "own",
    )
    log = on_feed(site, library="own").run("run", "--drain").stderr
    (summary,) = site.summaries()
    assert_same_variables(
        kustream.read_product(site.products / summary.product), kustream.correct(brisbane, brisbane_library)
    )
    assert summary.profiles == 443 and not list(site.folder.glob("state/downloads/*"))
    stored = log.encode() + b"".join(path.read_bytes() for path in site.folder.rglob("*") if path.is_file())
    assert not any(secret.encode() in stored for secret in SECRETS)


def test_each_granule_is_published_once_through_restarts_and_failed_listings(nasa, site, granules):
    nasa.add(granules[0], live=True)
    watcher = on_feed(site).start("watch").ready()
    nasa.add(granules[1], live=True)
    wait_until(lambda: len(site.notices()) == 2)
    nasa.listing_faults += [(503, b"", {"Retry-After": 3600})]
    wait_until(lambda: "cannot list pps://nrt" in watcher.get("/readyz")[1])
    assert (watcher.metric("source_up"), watcher.metric("source_listings_total", status="failed")) == (0, 1)
    watcher.kill()
    nasa.add(*granules[2:4], live=True)
    site.run("watch", "--drain")
    assert [notice.granule for notice in site.notices()] == [granules[n].name for n in (0, 1, 3, 2)]


def test_a_wrong_login_makes_a_service_wait_and_a_drain_fail(nasa, site, granules):
    nasa.add(*granules[:2], live=True)
    on_feed(site).run("watch", "--drain")
    nasa.email = "another"
    for role in ("watch", "work"):
        assert "error: PPS refused the login; set PPS_EMAIL" in site.run(role, "--drain", status=1).stderr
    with station_on(on_feed(site, watch={})) as station:
        station.run(3600, idle_seconds=600)
        assert "PPS_EMAIL" in station.problems("watcher")["watcher.source"]
        assert "PPS_EMAIL" in station.problems("worker")["worker.source"]
        nasa.email = EMAIL
        station.run(35, idle_seconds=5)
        assert station.problems("watcher") == station.problems("worker") == {}
        assert site.dead_letters() == [] and station.metric("worker", "downloads_total", status="ok") == 2


def test_a_drain_gives_up_on_a_failing_granule_and_the_next_drain_tries_it_again(nasa, site, granules):
    nasa.add(*granules[:4], live=True)
    nasa.broken = {granules[0].name: (404,), granules[1].name: (500, b"", {"Retry-After": 0})}
    on_feed(site, work={"read_retry_seconds": 0.1}).run("run", "--drain", status=1)
    assert done(site) == [granule.name for granule in granules[2:4]]
    assert [dead_letter.cause for dead_letter in site.dead_letters()] == ["download"] * 2
    nasa.broken = {}
    site.run("retry", "--name", granules[0].name)
    site.run("run", "--drain")
    assert len(done(site)) == 4


def test_a_server_that_asks_for_a_pause_gets_it(nasa, site, granules):
    nasa.add(granules[0], live=True)
    nasa.file_faults.append((429, b"", {"Retry-After": 120}))
    with station_on(on_feed(site, watch={})) as station:
        assert not station.run(110, until=station.done, idle_seconds=10)
        assert station.run(20, until=station.done, idle_seconds=5)


def test_workers_fetch_only_from_their_source_and_still_take_files(nasa, site, granule):
    nasa.add(granule)
    uris = [
        f"pps://archive/gpmdata/2020/01/11/radar/{granule.name}",
        "pps://nrt/radar/KuL2/../../secret.h5",
        "s3://b/g.h5",
    ]
    uris += ["pps://nrt/radar/KuL2/..%2Fx.h5", "earthdata://GPM_2AKu/07/20200111T000000/g.h5", granule.as_uri()]
    with on_feed(site, roots=[str(granule.parent)]).bus() as bus:
        bus.publish(
            [Notice(id=f"n{n}", uri=uri, size=1, mtime_ns=0, arrived=1.0).outgoing() for n, uri in enumerate(uris)]
        )
    site.run("work", "--drain", status=1)
    assert [dead_letter.cause for dead_letter in site.dead_letters()] == ["outside_roots"] * 5 and nasa.requests == []
    assert done(site) == [granule.name]
    assert "Add its source to `roots`" in site.run("replay", "earthdata://GPM_2AKu", status=2).stderr


def test_an_archive_is_replayed_or_watched(nasa, site, granules):
    nasa.add(*granules)
    site.run("replay", "earthdata://GPM_2AKu", "--start", "2020-01-12", "--sample", 2)
    site.run("work", "--drain")
    assert done(site) == [granules[2].name, granules[4].name]
    assert "`watch.since` names an earlier time" in on_feed(site, "earthdata://GPM_2AKu").run("watch", "--drain").stderr
    on_feed(site, "earthdata://GPM_2AKu", watch={"since": "2020-01-16"}).run("run", "--drain")
    assert done(site)[-1] == granules[5].name and len(done(site)) == 3


@pytest.mark.faults
def test_machines_share_only_kafka_and_a_bucket_and_one_is_killed_in_a_download(
    nasa, bucket, kafka, ocean, granules, library, tmp_path, request
):
    address = f"{bucket.address}/library"
    kustream.build_library(ocean, address)
    watcher, first, second = machines = [
        Site(tmp_path / name, address, kafka, fresh=False) for name in ("watcher", "first", "second")
    ]
    shared = {key: watcher.settings[key] for key in ("topic_prefix", "group")}
    for machine in machines:
        request.addfinalizer(machine.close)
        on_feed(machine, products=f"{bucket.address}/products", **shared)
        machine.configure(kafka=kafka | {"client": {"session_timeout_ms": 6000}})
    nasa.add(*granules[:5], live=True)
    nasa.file_faults.append("stall")
    watcher.start("watch").ready()
    victim = first.start("work")
    wait_until(lambda: nasa.downloads)
    survivor = second.start("work")
    victim.kill()
    assert not list(first.folder.glob("state/downloads/[!l]*"))
    wait_until(lambda: len(set(done(watcher))) == 5, timeout=120, step=0.5)
    for granule, key in zip(granules[:5], bucket.keys("products"), strict=True):
        (tmp_path / "p.nc").write_bytes(bucket.get(key))
        assert_same_variables(kustream.read_product(tmp_path / "p.nc"), kustream.correct(granule, library))

    standards = kustream.build_library(granules[0], address, append=True).standards
    nasa.add(granules[5], live=True)
    wait_until(lambda: len(set(done(watcher))) == 6, step=0.5)
    assert survivor.metric("library_standards") == standards and watcher.dead_letters() == []
    assert f"{standards:,} standards" in watcher.run("status").stdout
