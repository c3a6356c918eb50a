import os
import shutil
import time
from contextlib import closing

import pytest

import kustream
from kustream.stream.config.config import Config
from kustream.stream.operations.housekeeper import prune
from kustream.stream.register.gaps import covered
from kustream.stream.register.register import Register
from testbed.brokers import wait_until
from testbed.history import with_history

KINDS = ("products", "downloads", "state")


def aged(path, days):
    os.utime(path, (0, time.time() - days * 86400), follow_symlinks=False)
    return path


def named(product, name):
    return kustream.Product(product.variables, product.attributes | {"granule": name})


def pruned(dry_run=False, **settings):
    return [entry.what.rpartition("/")[2] for entry in prune(Config(**settings), KINDS, dry_run=dry_run)]


def test_products_go_by_age_and_size_and_nothing_else_does(product, granule, tmp_path):
    ours = [aged(named(product, f"g{days}.h5").write(tmp_path), days) for days in (40, 20, 10, 0)]
    (tmp_path / "link.kustream.nc").symlink_to(ours[-1])
    theirs = [
        shutil.copy(ours[0], tmp_path / "keep.kustream.nc"),
        shutil.copy(granule, tmp_path / "granule.kustream.nc"),
    ]
    theirs += [
        shutil.copy(granule, tmp_path / "g.h5"),
        named(product, "inside.h5").write(tmp_path / "sub"),
        tmp_path / "link.kustream.nc",
    ]
    for path in theirs:
        aged(path, 99)
    assert pruned(products=tmp_path) == []
    limits = {"products": tmp_path, "retention": {"products": {"days": 30}}}
    assert pruned(True, **limits) == pruned(**limits) == [ours[0].name] and pruned(**limits) == []
    assert pruned(products=tmp_path, retention={"products": {"gb": 2.5 * ours[1].stat().st_size / 1e9}}) == [
        ours[1].name
    ]
    with pytest.raises(kustream.ConfigError, match="lies in the inbox"):
        pruned(products=tmp_path, inbox=tmp_path.parent, retention={"products": {"days": 1}})
    assert [path.exists() for path in ours + theirs] == [False] * 2 + [True] * 7


@pytest.mark.parametrize("names", ["g{year}.h5", "g.{year}0101-S000000-E000100.h5"], ids=["by content", "by name"])
def test_over_the_size_limit_a_replay_of_old_orbits_goes_before_todays_products(product, tmp_path, names):
    paths = {}
    for days_old, year in enumerate((2016, 2015, 2026, 2025)):
        scanned = {"granule": names.format(year=year), "first_scan_time": (year - 1970) * 31_557_600_000}
        paths[year] = aged(kustream.Product(product.variables, product.attributes | scanned).write(tmp_path), days_old)
    limits = {"days": 30, "gb": 2.5 * paths[2026].stat().st_size / 1e9}
    assert pruned(products=tmp_path, retention={"products": limits}) == [paths[2015].name, paths[2016].name]


def test_products_in_a_bucket_and_copies_of_libraries_no_longer_used(bucket, product, ocean, tmp_path):
    bucket.put("p/g.kustream.nc", named(product, "g.h5").write(tmp_path).read_bytes())
    bucket.put("p/other.kustream.nc", b"someone else's")
    assert pruned(products=f"{bucket.address}/p", retention={"products": {"gb": 1e-9}}) == ["g.kustream.nc"]
    assert bucket.keys() == ["p/other.kustream.nc"]
    copies = []
    for name in ("old", "new"):
        kustream.build_library(ocean[0], f"{bucket.address}/{name}")
        copies.append(kustream.open_library(f"{bucket.address}/{name}").folder)
        for path in copies[-1].iterdir():
            aged(path, 8)
    (left := tmp_path / "cache" / ".kustream-tmp-1").touch()
    aged(left, 1)
    assert pruned(library=f"{bucket.address}/new", downloads={"folder": tmp_path / "cache"}) == [
        left.name,
        copies[0].name,
    ]
    assert [copy.exists() for copy in copies] == [False, True]


def test_old_records_go_by_size_but_what_they_covered_stays(tmp_path):
    with_history(tmp_path, 3000)
    with closing(Register(tmp_path, "ku")) as register:
        before, size = covered(register), register.database.used_bytes()
        assert pruned(state=tmp_path) == []
        pruned(state=tmp_path, retention={"state": {"gb": size / 4e9}})
        assert register.database.used_bytes() < size / 3 and covered(register) == before
    assert (tmp_path / "granules.ku.sqlite").stat().st_size < size / 3


def test_pruned_state_republishes_nothing_and_keeps_open_work(site, granules):
    paths = [site.drop(granule) for granule in granules[:2]]
    (site.inbox / "login.h5").write_text("<html>")
    site.run("run", "--drain", status=1)
    paths[0].unlink()
    site.drop(granules[2])
    site.run("watch", "--drain")
    site.configure(retention={"state": {"days": 1e-9}})
    assert "would delete 2 records of granules" in site.run("prune", "--dry-run").stdout and len(site.granules()) == 4
    assert "deleted 1 records of files that are gone" in site.run("prune").stdout
    assert sorted(row["state"] for row in site.granules()) == ["failed", "queued"]
    site.run("watch", "--drain")
    assert [notice.granule for notice in site.notices()] == [granules[2].name] and paths[1].exists()
    assert site.run("retry").stdout == "1 dead letter resent\n"


def test_a_service_prunes_and_reports_its_disks(site, granules):
    site.drop(granules[0])
    site.run("run", "--drain")
    (old,) = site.products.iterdir()
    aged(old, 3)
    site.configure(retention={"products": {"days": 2}})
    service = site.start("run")
    wait_until(lambda: service.metric("pruned_total", kind="products") == 1 and site.granules()[0]["product"] is None)
    assert (
        not old.exists()
        and service.metric("disk_size_bytes", folder="products") == shutil.disk_usage(site.products).total
    )


def test_a_product_that_went_unrecorded_is_not_listed_until_it_is_back(site, granule):
    site.configure(retention={"products": {"days": 1}})
    site.drop(granule)
    site.run("run", "--drain")
    (product,) = site.products.glob("*.nc")
    away = product.rename(site.folder / product.name)
    site.run("prune")
    assert [(row["state"], row["product"]) for row in site.granules()] == [("done", None)]
    away.rename(product)
    site.run("prune")
    assert [row["product"] for row in site.granules()] == [product.name]
