"""The workflow's check of Grafana's panels, against an imitation of Grafana's HTTP API that serves our dashboard."""

import base64
import json
import runpy
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.error import HTTPError

import pytest

from testbed.needs import REPOSITORY

DASHBOARD = json.loads((REPOSITORY / "deploy" / "grafana" / "dashboards" / "kustream.json").read_text())
EXPRESSIONS = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]
STANDARDS = "max(kustream_library_standards)"
check_panels = runpy.run_path(str(REPOSITORY / ".ci" / "check_panels.py"))["main"]


def frames(*columns):
    return {"frames": [{"data": {"values": list(columns)}}]}


class Grafana(BaseHTTPRequestHandler):
    def do_GET(self):
        sources = [{"uid": "ours", "isDefault": True}, {"uid": "other", "isDefault": False}]
        pages = {"/api/dashboards/uid/kustream": {"dashboard": DASHBOARD}, "/api/datasources": sources}
        self.answer(200, pages[self.path])

    def do_POST(self):
        (query,) = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["queries"]
        self.server.asked.append(query["expr"])
        if self.path != "/api/ds/query" or query["datasource"]["uid"] != "ours":
            return self.answer(404, {"message": "Data source not found"})
        result = self.server.results.pop(query["expr"], frames([1000], [0]))
        return self.answer(400 if "error" in result else 200, {"results": {query["refId"]: result}})

    def answer(self, status, body):
        logged_in = self.headers["Authorization"] == f"Basic {base64.b64encode(b'admin:dummy').decode()}"
        self.send_response(status if logged_in else 401)
        self.end_headers()
        self.wfile.write(json.dumps(body if logged_in else {}).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def grafana(monkeypatch):
    """An expression in `results` gets that result once. Any other gets the number 0."""
    monkeypatch.setenv("GRAFANA_PASSWORD", "dummy")
    with HTTPServer(("127.0.0.1", 0), Grafana) as server:
        server.address, server.asked, server.results = f"http://127.0.0.1:{server.server_port}", [], {}
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_it_asks_for_every_query_with_the_variables_filled_in(grafana):
    assert check_panels([grafana.address]) == 0
    assert grafana.asked == [expression.replace("$mode", "live") for expression in EXPRESSIONS]


@pytest.mark.parametrize(
    ("result", "said"),
    [({}, "no data"), (frames(), "no data"), (frames([1000], [None]), "no data"), ({"error": "bad"}, "status 400")],
)
def test_it_names_a_panel_without_a_number(grafana, capsys, result, said):
    grafana.results[STANDARDS] = result
    assert check_panels([grafana.address]) == 1
    assert capsys.readouterr().out.startswith(f"Standards, A: {said}")


def test_it_waits_for_late_data(grafana, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    grafana.results[STANDARDS] = frames()
    assert check_panels([grafana.address, "--wait", "200"]) == 0
    assert grafana.asked.count(STANDARDS) == 2


def test_a_wrong_password_does_not_pass(grafana, monkeypatch):
    monkeypatch.setenv("GRAFANA_PASSWORD", "wrong")
    with pytest.raises(HTTPError, match="401"):
        check_panels([grafana.address])
