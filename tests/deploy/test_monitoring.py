"""The dashboard and the alerts, against a real Prometheus that scrapes the running pipeline."""

import json
import os
import re
import shutil
import subprocess
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import RainClass
from kustream.core.quality import Quality
from testbed.brokers import Server, free_port, wait_until
from testbed.granules import contents, write_hdf5
from testbed.needs import REPOSITORY, missing, tool
from testbed.site import http_get

PROMETHEUS, GRAFANA = REPOSITORY / "deploy" / "prometheus", REPOSITORY / "deploy" / "grafana"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
RULE_TESTS = sorted(PROMETHEUS.glob("*_test.yml"))
DASHBOARD = json.loads((GRAFANA / "dashboards" / "kustream.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
BY_CHANCE = {"KustreamBacklogGrowing", "KustreamDiskFilling"}
"""They depend on the moment, and on the machine."""


def promtool(*arguments, text=None):
    done = subprocess.run([tool("promtool"), *arguments], cwd=PROMETHEUS, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.services
def test_configurations_and_rules_pass_promtool():
    promtool("check", "config", "prometheus.yml", "prometheus.compose.yml")
    promtool("test", "rules", *RULE_TESTS)


@pytest.mark.parametrize("alert", [rule["alert"] for rule in RULES])
def test_each_alert_has_a_firing_case_a_quiet_case_and_advice(alert):
    tests = [test for path in RULE_TESTS for test in yaml.safe_load(path.read_text())["tests"]]
    cases = [case for test in tests for case in test["alert_rule_test"] if case["alertname"] == alert]
    assert {bool(case["exp_alerts"]) for case in cases} == {True, False}
    (rule,) = [rule for rule in RULES if rule["alert"] == alert]
    page, anchor = rule["annotations"]["runbook_url"].rpartition("}")[2].split("#")
    assert anchor == alert.lower() and f"\n### {alert}\n" in (REPOSITORY / page).read_text()


def test_panels_work_with_any_prometheus_have_units_and_do_not_overlap():
    variables = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}
    assert set(re.findall(r"\$\{?([a-z]\w*)", json.dumps(PANELS))) == set(variables)
    cells = Counter()
    for panel in PANELS:
        source = variables[panel["datasource"]["uid"].strip("${}")]
        assert (source["type"], source["query"]) == ("datasource", panel["datasource"]["type"])
        assert panel["fieldConfig"]["defaults"]["unit"]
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

    def start(targets, alertmanager=None):
        config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "1s"}
        config["global"]["external_labels"] = {"manual": "https://manual.test/"}
        config["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"] = [alertmanager] if alertmanager else []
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
    flagged = {labels["flag"]: count for labels, count in query("sum by (flag) (kustream_quality_flags_total)")}
    assert flagged == {bit.name.lower(): sum(bool(row["quality_flag"] & bit) for row in rows) for bit in Quality}
    assert any(flagged.values())
    assert total("kustream_pia_decibels_count") == len(rows)
    assert total("kustream_pia_decibels_sum") == pytest.approx(sum(row["pia"] for row in rows), rel=1e-4)
    assert total('kustream_arrival_latency_seconds_count{mode="live"}') == 5
    newest_live = max(row["last_scan_time"] for row in site.tail("done") if not row["replayed"])
    assert total("max(kustream_newest_scan_timestamp_seconds)") == pytest.approx(newest_live / 1000, abs=0.01)

    wait_until(lambda: total("kustream_open_failures") == 1 and total("kustream_gaps") > 0)
    for panel in PANELS:
        for target in panel["targets"]:
            for mode in ("live", "replay"):
                values = [value for _, value in query(target["expr"].replace("$mode", mode))]
                assert any(value >= 0 for value in values), (panel["title"], mode, values)
    assert {rule["alert"] for rule in RULES if query(rule["expr"])} - BY_CHANCE == {
        "KustreamDeadLetters",
        "KustreamFailuresOpen",
        "KustreamGaps",
        "KustreamLibraryMismatch",
    }
    assert wait_until(lambda: query('ALERTS{alertname="KustreamDeadLetters", alertstate="firing"}'))
    for name in re.findall(r"kustream_\w+", " ".join(rule["expr"] for rule in RULES)):
        assert query(name), name
    manual = (REPOSITORY / "docs" / "monitoring.md").read_text()
    for service in services[:2]:
        exposed = service.get("/metrics")[1]
        promtool("check", "metrics", text=exposed)
        assert [name for name in re.findall(r"# TYPE kustream_(\w+)", exposed) if f"`{name}`" not in manual] == []
    services[0].stop()
    assert wait_until(lambda: query(next(rule["expr"] for rule in RULES if rule["alert"] == "KustreamServiceDown")))


def test_a_real_fault_reaches_a_webhook_through_prometheus_and_alertmanager(site, start_prometheus, tmp_path, request):
    received, port = [], free_port()

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            received.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"])
            self.send_response(200)
            self.end_headers()

    webhook = HTTPServer(("127.0.0.1", 0), Webhook)
    threading.Thread(target=webhook.serve_forever, daemon=True).start()
    request.addfinalizer(webhook.shutdown)
    text = (REPOSITORY / "deploy" / "alertmanager" / "alertmanager.yml").read_text()
    filled_in = re.sub(
        r"# (webhook_configs:\n +)# (  - url: ).*", rf"\1\2http://127.0.0.1:{webhook.server_port}/", text
    )
    (tmp_path / "a.yml").write_text(filled_in.replace("group_wait: 30s", "group_wait: 1s"))
    options = [f"--config.file={tmp_path}/a.yml", f"--storage.path={tmp_path}/a", "--cluster.listen-address="]
    alertmanager = Server(
        [*with_its_templates(tool("prometheus-alertmanager")), *options, f"--web.listen-address=127.0.0.1:{port}"], port
    )
    request.addfinalizer(alertmanager.kill)
    assert alertmanager.start()
    start_prometheus([site.start("run").ready().address], f"127.0.0.1:{port}")
    (site.inbox / "granule.HDF5").write_text("<html>Please log in</html>")
    (alert,) = wait_until(lambda: received)
    assert (alert["labels"]["alertname"], alert["labels"]["cause"]) == ("KustreamDeadLetters", "not_hdf5")
    assert alert["annotations"]["runbook_url"] == "https://manual.test/docs/monitoring.md#kustreamdeadletters"


def with_its_templates(program):
    """Debian's build reads them from /usr/share, so an unpacked copy gets its own there, in a private mount."""
    if not Path(program).is_relative_to(REPOSITORY):
        return [program]
    script = 'mount --bind "$(dirname "$0")/../share" /usr/share && exec "$0" "$@"'
    command = [tool("unshare"), "--mount", *(["--map-root-user"] if os.getuid() else []), "sh", "-c", script, program]
    if subprocess.run([*command, "--version"], capture_output=True).returncode:
        missing("the unpacked Alertmanager cannot see its templates; install prometheus-alertmanager")
    return command


@pytest.mark.slow
def test_the_dashboard_fits_grafanas_own_types_and_a_wrong_one_does_not(tmp_path):
    (tmp_path / "node_modules").symlink_to(Path(tool("tsc")).parents[1])
    wrong = DASHBOARD | {"panels": [PANELS[0] | {"gridPos": {"x": "left"}}]}
    # JSON has no enums, so each becomes the strings that it stands for.
    types = """import {Dashboard} from '@grafana/schema';
        type Plain<T> = T extends string ? `${T}` : T extends object ? {[K in keyof T]: Plain<T[K]>} : T;"""
    for name, dashboard in (("ours", DASHBOARD), ("wrong", wrong)):
        (tmp_path / f"{name}.ts").write_text(f"{types}\nconst d: Plain<Dashboard> = {json.dumps(dashboard, indent=1)};")
    options = ["--noEmit", "--skipLibCheck", "--strict", "--moduleResolution", "node", "--target", "es2022"]
    done = subprocess.run([tool("tsc"), *options, "ours.ts", "wrong.ts"], cwd=tmp_path, capture_output=True, text=True)
    assert set(re.findall(r"^(\S+)\(\d+,\d+\): error", done.stdout, re.MULTILINE)) == {"wrong.ts"}, done.stdout
