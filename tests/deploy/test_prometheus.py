import json
import math
import re
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from tests.deploy.files import DEPLOY, moved, program
from tests.support.brokers import free_port
from tests.support.demos import running_demo

RULES = (DEPLOY / "prometheus/rules.yml").read_text()
CASES = Path(__file__).parent / "rule_cases.yml"


def test_each_rule_is_quiet_until_its_fault_and_has_its_row_in_the_manual():
    result = subprocess.run([program("promtool"), "test", "rules", CASES], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    manual = (DEPLOY.parent / "docs/operating/operations.md").read_text()
    for name in re.findall(r"alert: (\w+)", RULES):
        assert f"alertname: {name}\n" in CASES.read_text() and f"| `{name}` |" in manual


@pytest.mark.slow
def test_prometheus_scrapes_the_demo_and_every_query_of_the_dashboard_has_data(tmp_path):
    prometheus, port = program("prometheus"), free_port()
    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    with running_demo() as demo:
        instance = demo.address.removeprefix("http://")
        (tmp_path / "token").write_text(demo.token)
        shutil.copy(DEPLOY / "prometheus/rules.yml", tmp_path)
        places = {"gridmargin:9464": instance, "/run/secrets/http_token": tmp_path / "token", ": 5s": ": 2s"}
        options = {
            "config.file": moved("prometheus/prometheus.yml", tmp_path, places),
            "storage.tsdb.path": tmp_path / "data",
            "web.listen-address": f"127.0.0.1:{port}",
        }
        queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
        queries = [each.replace("$instance", instance).replace("$__rate_interval", "20s") for each in queries]
        # What the rules and the dashboard's menu rest on, since a rule on a misspelt name is quiet for ever.
        menu = dashboard["templating"]["list"][1]["query"]
        queries += {*re.findall(r"\b(?:gridmargin|process)_\w+", RULES + menu), 'up{job="gridmargin"} == 1'}
        client = httpx.Client(base_url=f"http://127.0.0.1:{port}/api/v1", timeout=60, trust_env=False)

        def has_data(query):
            with suppress(httpx.ConnectError):
                if (answer := client.get("/query", params={"query": query})).status_code != 503:
                    assert answer.status_code == 200, (query, answer.text)
                    return any(
                        math.isfinite(float(each["value"][1])) for each in answer.json()["data"]["result"]
                    )
            return None

        with (
            client,
            subprocess.Popen([prometheus, *(f"--{key}={value}" for key, value in options.items())]) as server,
        ):
            try:
                assert len(queries) > 30
                deadline = time.monotonic() + 150
                while queries := [each for each in queries if not has_data(each)]:
                    assert time.monotonic() < deadline and server.poll() is None, queries
                    time.sleep(1)
                (group,) = client.get("/rules").json()["data"]["groups"]
                assert len(group["rules"]) == RULES.count("alert: ")
                assert all(rule["health"] != "err" and rule["state"] != "firing" for rule in group["rules"])
            finally:
                server.kill()
