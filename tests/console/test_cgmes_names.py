"""A CGMES model through `init`, `run` and `simulate`: neither the topics nor the page show an mRID."""

import json
import time

import pytest
from playwright.sync_api import expect

from gridmargin.cli.entry import invoke
from tests.cli.processes import started
from tests.cli.test_live_commands import get
from tests.console.test_browser import page  # noqa: F401
from tests.support.brokers import free_port
from tests.support.cases import outside_path
from tests.support.daemons import PATIENCE_S
from tests.support.mrids import MRID, mrids_shown, unnamed_records

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

# Limits so far off then have alerts, and advice is sought for them.
WARY = "[alerts]\nadvisory_mw = 200\nwarning_mw = 100\nby_movement = false\n[advice]\nsecure = false\n"


def test_no_topic_or_panel_shows_an_mrid(tmp_path, page):  # noqa: F811
    assert invoke(["init", str(outside_path("cgmes/relicap_svedala")), "--dir", str(tmp_path)]) == 0
    config, mqtt, http = tmp_path / "gridmargin.toml", free_port(), free_port()
    config.write_text(config.read_text().replace("= 1883", f"= {mqtt}").replace("= 9464", f"= {http}") + WARY)
    with started("run", config, stderr=None), started("simulate", config, stderr=None):
        deadline = time.monotonic() + PATIENCE_S
        while not get(http, "/api/v1/recommendation").json()["before"]:
            assert time.monotonic() < deadline
            time.sleep(0.2)
        page.goto(f"http://127.0.0.1:{http}/")
        for shown in ("#limits .link", "#outages .link", ".alert", "#security .label"):
            expect(page.locator(shown).first).to_be_visible()
        page.locator("#limits .link").first.click()
        expect(page.locator("#detail .bus").first).to_be_visible()
        assert not MRID.search(page.locator("body").text_content())

        names = ("active", "state", "boundaries", "contingencies", "recommendation", "history")
        documents = [get(http, f"/api/v1/{name}").json() for name in names]
        with started("watch", config, "--seconds", 3, "--json") as watch:
            documents += [json.loads(line) for line in watch.stdout]
        assert len(documents) > len(names) and MRID.search(json.dumps(documents))
        assert mrids_shown(documents) == [] and unnamed_records(documents) == []
        with started("watch", config, "--seconds", 3) as watch:
            told = watch.stdout.read()
        assert "standing" in told and not MRID.search(told)
