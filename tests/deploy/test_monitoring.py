"""The dashboard and the alerts, against a real Prometheus that scrapes the running pipeline."""

import json
import re
import shutil
import subprocess
from collections import Counter
from urllib.parse import urlencode

import pytest
import yaml

from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import RainClass
from tests.support.brokers import Server, free_port, wait_until
from tests.support.granules import contents, write_hdf5
from tests.support.needs import REPOSITORY, tool
from tests.support.site import http_get

PROMETHEUS, GRAFANA = REPOSITORY / "deploy" / "prometheus", REPOSITORY / "deploy" / "grafana"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((GRAFANA / "dashboards" / "kustream.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]


def promtool(*arguments, text=None):
    done = subprocess.run([tool("promtool"), *arguments], cwd=PROMETHEUS, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.services
def test_configurations_and_rules_pass_promtool():
    promtool("check", "config", "prometheus.yml", "prometheus.compose.yml")
    promtool("test", "rules", "alerts_test.yml")


@pytest.mark.parametrize("alert", [rule["alert"] for rule in RULES])
def test_each_alert_has_a_firing_case_a_quiet_case_and_advice(alert):
    tests = yaml.safe_load((PROMETHEUS / "alerts_test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"] if case["alertname"] == alert]
    assert {bool(case["exp_alerts"]) for case in cases} == {True, False}
    assert f"`{alert}`" in (REPOSITORY / "docs" / "operations.md").read_text()


def test_panels_have_units_the_provisioned_source_and_places_of_their_own():
    (source,) = yaml.safe_load((GRAFANA / "provisioning" / "datasources" / "prometheus.yml").read_text())["datasources"]
    cells = Counter()
    for panel in PANELS:
        assert panel["datasource"]["uid"] == source["uid"]
        assert panel["fieldConfig"]["defaults"]["unit"] in {"s", "short", "percentunit", "Bps", "bytes", "dB", "none"}
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells.update((x + across, y + down) for across in range(width) for down in range(height))
    assert max(cells.values()) == 1


@pytest.fixture
def start_prometheus(tmp_path):
    port = free_port()
    options = [f"--config.file={tmp_path}/p.yml", f"--storage.tsdb.path={tmp_path}/data"]
    server = Server([tool("prometheus"), *options, f"--web.listen-address=127.0.0.1:{port}"], port)

    def query(expression):
        status, body = http_get(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': expression})}")
        assert status == 200, f"{expression}: {body}"
        return [(series["metric"], float(series["value"][1])) for series in json.loads(body)["data"]["result"]]

    def start(targets):
        config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "1s"}
        config["scrape_configs"][0]["static_configs"][0]["targets"] = targets
        (tmp_path / "p.yml").write_text(yaml.safe_dump(config))
        shutil.copy(PROMETHEUS / "alerts.yml", tmp_path)
        assert server.start()
        wait_until(lambda: http_get(f"http://127.0.0.1:{port}/-/ready")[0] == 200)
        return query

    yield start
    server.kill()


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_every_panel_gets_data_and_the_counts_equal_the_topics(site, granules, ocean, start_prometheus, tmp_path):
    services = [site.start(role) for role in ("watch", "work", "work")]
    query = start_prometheus([service.ready().address for service in services])

    def total(selector):
        return sum(value for _, value in query(selector))

    wait_until(lambda: total("up") == 3)
    counters = '{__name__=~"kustream_.*_total", __name__!="kustream_source_listings_total"}'
    assert total(counters) == 0 and len(query("kustream_profiles_total")) == 2 * 24

    header, arrays = contents(granules[0])
    write_hdf5(site.inbox / "newer.h5", header.replace("V07A", "V08A"), arrays)
    arrays = contents(ocean[0])[1]
    arrays["PRE/landSurfaceType"][:] = 110  # Its standards match themselves in the envelope tier.
    write_hdf5(site.inbox / "relabelled.h5", header, arrays)
    (site.inbox / "login.h5").write_text("<html>")
    (site.inbox / "notes.txt").touch()
    for granule in granules[1:4]:
        site.drop(granule)
    site.run("replay", granules[4], granules[5], site.inbox / "relabelled.h5")
    wait_until(lambda: total("kustream_granules_total") == 9)

    rows = site.tail("corrected") + site.tail("fallback")
    names = ((MatchFlag(row["match_flag"]).name, RainClass(row["rain_class"]).name, row["replayed"]) for row in rows)
    counted = query("sum by (outcome, rain_class, mode) (kustream_profiles_total) > 0")
    assert {(m["outcome"].upper(), m["rain_class"].upper(), m["mode"] == "replay"): n for m, n in counted} == Counter(
        names
    )
    assert total("kustream_pia_decibels_count") == len(rows)
    assert total("kustream_pia_decibels_sum") == pytest.approx(sum(row["pia"] for row in rows), rel=1e-4)
    assert total('kustream_arrival_latency_seconds_count{mode="live"}') == 5
    newest_live = max(row["last_scan_time"] for row in site.tail("done") if not row["replayed"])
    assert total("max(kustream_newest_scan_timestamp_seconds)") == pytest.approx(newest_live / 1000, abs=0.01)

    for panel in PANELS:
        for target in panel["targets"]:
            for mode in ("live", "replay"):
                values = [value for _, value in query(target["expr"].replace("$mode", mode))]
                assert any(value >= 0 for value in values), (panel["title"], mode, values)
    assert {rule["alert"] for rule in RULES if query(rule["expr"])} - {"KustreamBacklogGrowing"} == {
        "KustreamDeadLetters",
        "KustreamLibraryMismatch",
    }
    assert wait_until(lambda: query('ALERTS{alertname="KustreamDeadLetters", alertstate="firing"}'))
    for name in re.findall(r"kustream_\w+", " ".join(rule["expr"] for rule in RULES)):
        assert query(name), name
    manual = (REPOSITORY / "docs" / "operations.md").read_text()
    for service in services[:2]:
        exposed = service.get("/metrics")[1]
        promtool("check", "metrics", text=exposed)
        assert [name for name in re.findall(r"# TYPE kustream_(\w+)", exposed) if f"`{name}`" not in manual] == []
    services[0].stop()
    assert wait_until(lambda: query(next(rule["expr"] for rule in RULES if rule["alert"] == "KustreamServiceDown")))
