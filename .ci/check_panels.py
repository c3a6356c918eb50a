"""Ask a running Grafana for the data of each panel of kustream's dashboard. Exits with 1 if a query gets none.

GRAFANA_PASSWORD=... python .ci/check_panels.py http://127.0.0.1:3000 --wait 300
"""

import argparse
import base64
import json
import os
import string
import sys
import time
from urllib.error import HTTPError
from urllib.request import Request, urlopen

POLL_SECONDS = 10


def ask(address, path, body=None):
    login = base64.b64encode(f"admin:{os.environ['GRAFANA_PASSWORD']}".encode()).decode()
    headers = {"Authorization": f"Basic {login}", "Content-Type": "application/json"}
    with urlopen(Request(address + path, body and json.dumps(body).encode(), headers), timeout=30) as reply:
        return json.load(reply)


def queries(address):
    """Each panel's title with each of its queries, as the browser sends them when the dashboard opens."""
    dashboard = ask(address, "/api/dashboards/uid/kustream")["dashboard"]
    variables = {one["name"]: one["current"]["value"] for one in dashboard["templating"]["list"] if "current" in one}
    for source in ask(address, "/api/datasources"):
        if source["isDefault"]:
            variables["datasource"] = source["uid"]
    for outer in dashboard["panels"]:
        for panel in (outer, *outer.get("panels", ())):  # A collapsed row holds its own panels.
            for target in panel.get("targets", ()):
                query = target | {"datasource": panel["datasource"], "intervalMs": 30_000}
                query["range"] = not target.get("instant")
                yield panel["title"], json.loads(string.Template(json.dumps(query)).safe_substitute(variables))


def problem(address, query):
    """Why the query shows nothing, or None if it gets a number."""
    try:
        reply = ask(address, "/api/ds/query", {"from": "now-15m", "to": "now", "queries": [query]})
    except HTTPError as error:
        return f"status {error.code}: {error.read(500).decode(errors='replace')}"
    result = reply["results"][query["refId"]]
    # A frame's first column is the time. NaN arrives as null.
    columns = [column for frame in result.get("frames", ()) for column in frame["data"]["values"][1:]]
    has_number = any(value is not None for column in columns for value in column)
    return result.get("error") or (None if has_number else "no data")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("address", help="Grafana's address.")
    parser.add_argument("--wait", type=float, default=0, metavar="SECONDS", help="How long data may take to come.")
    options = parser.parse_args(arguments)
    address, deadline = options.address.rstrip("/"), time.monotonic() + options.wait
    asked = list(queries(address))
    while True:
        problems = [f"{title}, {query['refId']}: {why}" for title, query in asked if (why := problem(address, query))]
        if not problems or time.monotonic() >= deadline:
            break
        time.sleep(POLL_SECONDS)
    print(*problems, f"{len(asked) - len(problems)} of {len(asked)} queries have data", sep="\n")
    return 1 if problems or not asked else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except OSError as error:
        sys.exit(f"error: Grafana does not give the dashboard: {error}")
