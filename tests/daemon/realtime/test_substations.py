"""`gridmargin run`, as `init` sets it up, on a double-busbar grid whose plant is pypowsybl."""

import asyncio
import json
import subprocess
import time
from collections import defaultdict
from contextlib import asynccontextmanager

import httpx
import pytest

from gridmargin.grid import load_grid, load_points
from tests.cli.processes import COMMAND, started
from tests.support.brokers import free_port
from tests.support.daemons import PATIENCE_S, repeating, subscribed
from tests.support.deliveries import until
from tests.support.mrids import MRID, mrids_shown, unnamed_records
from tests.support.substations import Plant, mrid

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

SCAN_S = 1.0
HELD_SCANS = 7  # longer than `data_delay_s`, so that a false alert would have come
UNIT, COUPLER, LINE = "Philo 138 kV unit", "Kanawha 138 kV coupler", "Tidd–Kammer 2"
STRAINED, LOAD, MORE_MW = "GlenLyn–Claytor 1", "Claytor 138 kV load", 60.0
LIAR = "ClinchRv–Saltvlle 1 at Saltvlle 138 kV CB"


def command(folder, *arguments):
    return subprocess.run(
        [*COMMAND, *arguments], cwd=folder, capture_output=True, text=True, check=True
    ).stdout


class Site:
    """The plant, what it sends each second, and the daemon's answers."""

    def __init__(self, folder):
        self.folder, self.plant, self.scans = folder, Plant(), 0
        strained = mrid(STRAINED)
        self.plant.ratings_mva[strained] *= self.plant.loadings_pct()[f"branch:{strained}"] / 80
        self.plant.write_model(folder / "grid.xiidm")
        command(folder, "init", "grid.xiidm")
        self.mqtt_port, self.http_port, self.config = free_port(), free_port(), folder / "gridmargin.toml"
        text = self.config.read_text()
        self.config.write_text(text.replace("1883", f"{self.mqtt_port}").replace("9464", f"{self.http_port}"))
        self._grid = load_grid(folder / "grid.xiidm")
        self._points = load_points(folder / "points.csv", self._grid)

    def scan(self):
        self.scans += 1
        values = self.plant.read(self._grid, self._points).tolist()
        return self.mqtt.send(dict(zip(self._points.names, values, strict=True)))

    async def get(self, path):
        async with httpx.AsyncClient(trust_env=False, timeout=PATIENCE_S) as client:
            return (await client.get(f"http://127.0.0.1:{self.http_port}{path}")).json()

    async def console(self):
        """The parts that a page gets first."""
        async with (
            httpx.AsyncClient(trust_env=False, timeout=PATIENCE_S) as client,
            client.stream("GET", f"http://127.0.0.1:{self.http_port}/console/events") as stream,
        ):
            parts = {}
            async for line in stream.aiter_lines():
                parts |= json.loads(line.removeprefix("data:")) if line.startswith("data:") else {}
                if "titles" in parts:
                    break
        return parts

    async def switch(self, switches, *, closed):
        self.plant.set(switches, closed=closed)
        return await self.followed()

    async def followed(self):
        """Let the plant stand for a while. The daemon's state must then have its loadings."""
        assert self.plant.solve()
        first = self.scans
        await until(lambda: self.scans >= first + HELD_SCANS, timeout_s=PATIENCE_S)
        state, truth = await self.get("/api/v1/state"), self.plant.loadings_pct()
        assert (state["status"], state["unsolved_islands"], state["rejected"]) == ("converged", [], [])
        assert {each["id"]: each["loading_pct"] for each in state["branches"]} == pytest.approx(truth, abs=3)
        return state

    def raised(self, *kinds):
        return [each for each in self.mqtt.events if each["event"] == "raised" and each["kind"] in kinds]

    def follow(self, actions):
        network = self.plant.network
        kv = network.get_voltage_levels().nominal_v
        for action in actions:
            table, _, element = action["element"].partition(":")
            assert action["name"] == self.plant.names[element]
            if (table, action["control"]) == ("gen", "p_mw"):
                target_p = network.get_generators().target_p[element] + action["to"] - action["from"]
                network.update_generators(id=element, target_p=target_p)
            else:
                assert (table, action["control"]) == ("gen", "vm_pu")
                level = network.get_generators().voltage_level_id[element]
                network.update_generators(id=element, target_v=action["to"] * kv[level])


@asynccontextmanager
async def running(folder):
    site = Site(folder)
    with (folder / "daemon.log").open("w") as log, started("run", site.config, stderr=log) as daemon:
        deadline = time.monotonic() + PATIENCE_S
        while "is starting" not in (folder / "daemon.log").read_text() or not await is_listening(site):
            assert daemon.poll() is None and time.monotonic() < deadline
            await asyncio.sleep(0.2)
        async with subscribed(site.mqtt_port) as site.mqtt, repeating(SCAN_S, site.scan):
            await site.mqtt.document("status", state="online")
            yield site
        daemon.terminate()
        assert await asyncio.to_thread(daemon.wait, PATIENCE_S) == 0
    logged = [json.loads(line) for line in (folder / "daemon.log").read_text().splitlines()]
    assert [each for each in logged if each["level"] == "error" or MRID.search(each["message"])] == []
    payloads = [payload for _, payload in site.mqtt.messages]
    assert mrids_shown(payloads) == [] and unnamed_records(payloads) == []


async def is_listening(site):
    try:
        return (await site.get("/healthz"))["healthy"]
    except httpx.ConnectError:
        return False


def the_west(plant):
    """The breakers that leave a third of the grid dark: those of its ties, and of its units."""
    levels, ends = list(dict.fromkeys(bay.level for bay in plant.bays)), defaultdict(list)
    west = {*levels[:37], *levels[112:115], levels[116]}
    for bay in plant.bays:
        ends[bay.equipment].append(bay.level in west)
    ties = [bay for bay in plant.bays if bay.equipment and len(set(ends[bay.equipment])) == 2]
    return [bay.breaker for bay in plant.bays if bay in ties or (bay.kind == "gen" and bay.level in west)]


def named(state, table, name):
    (found,) = (each for each in state[table] if each["name"] == name)
    return found


async def test_the_daemon_follows_every_switching_and_cures_an_overload_all_by_name(tmp_path):
    async with running(tmp_path) as site:
        plant, mqtt = site.plant, site.mqtt
        assert len(plant.network.get_substations()) >= 100
        calm = await site.followed()
        assert named(calm, "gens", UNIT)["p_mw"] > 100 and not site.raised("violation")

        state = await site.switch(plant.breakers_of(UNIT), closed=False)
        assert named(state, "gens", UNIT)["p_mw"] == pytest.approx(0, abs=1)
        state = await site.switch([COUPLER], closed=False)
        bars = [named(state, "buses", COUPLER.replace("coupler", bar)) for bar in "AB"]
        assert abs(bars[0]["va_deg"] - bars[1]["va_deg"]) > 0.5
        state = await site.switch(plant.breakers_of(LINE), closed=False)
        assert not named(state, "branches", LINE)["in_service"]
        await site.switch([*plant.breakers_of(UNIT), COUPLER, *plant.breakers_of(LINE)], closed=True)

        state = await site.switch(the_west(plant), closed=False)
        assert state["de_energised_count"] > 0.3 * state["bus_count"]
        assert named(state, "loads", "Riversde 138 kV load")["p_mw"] == 0
        state = await site.switch(the_west(plant), closed=True)
        assert state["de_energised_count"] == calm["de_energised_count"]
        await mqtt.document("active", lambda now: not any(it["kind"] == "violation" for it in now["alerts"]))

        mqtt.messages, earlier = [], mqtt.messages
        plant.network.update_loads(id=mrid(LOAD), p0=named(calm, "loads", LOAD)["p_mw"] + MORE_MW)
        await site.followed()
        assert plant.loadings_pct()[f"branch:{mrid(STRAINED)}"] > 103
        alert = await mqtt.alert("violation", name=STRAINED)
        assert (
            alert["message"].startswith(f"{STRAINED} is beyond its rating") and not alert["topology_in_doubt"]
        )
        advice = await mqtt.document(
            "recommendation", lambda it: it["actions"] and alert["id"] in it["answers"]
        )
        assert STRAINED in advice["message"]
        page, told = (
            await site.console(),
            await asyncio.to_thread(command, tmp_path, "watch", "--seconds", "3"),
        )
        assert page["titles"][alert["element"]] == STRAINED and mrids_shown(page) == []
        for arguments in (["alerts"], ["history", "--element", f"branch:{STRAINED}"]):
            told += await asyncio.to_thread(command, tmp_path, *arguments)
        assert told.count(f"{STRAINED} is beyond its rating") >= 3 and not MRID.search(told)

        site.follow(advice["actions"])
        await site.followed()
        assert plant.loadings_pct()[alert["element"]] < 100
        cleared = await mqtt.alert("violation", "cleared", id=alert["id"])
        assert cleared["message"] == f"{STRAINED} is no longer beyond its rating."

        mqtt.messages[:0] = earlier
        assert site.raised("bad_data", "topology", "unobservable", "estimator", "source") == []
        causes = " ".join(each["group_cause"] or "" for each in mqtt.events)
        assert "CB opened" in causes or "coupler opened" in causes


async def test_a_breaker_that_lies_either_way_is_named_and_raises_nothing_else(tmp_path):
    async with running(tmp_path) as site:
        plant, mqtt = site.plant, site.mqtt
        await site.followed()
        for is_closed, reported, estimated in ((True, "open", "closed"), (False, "closed", "open")):
            plant.lies = {LIAR}
            state = await site.switch([LIAR], closed=is_closed)
            (suspect,) = state["suspect_switches"]
            assert f"switch:{mrid(LIAR)}" in (suspect["element"], *suspect["alternatives"])
            alert = await mqtt.alert("topology", reported=reported, estimated=estimated)
            assert alert["severity"] == "warning" and LIAR in alert["message"]
            assert (await mqtt.document("state"))["suspect_switches"] == [suspect]
            plant.lies = set()
            await site.switch([LIAR], closed=True)
            await mqtt.alert("topology", "cleared", id=alert["id"])
        assert len(site.raised("topology")) == 2
        assert site.raised("bad_data", "unobservable", "estimator") == []
        assert all(each["topology_in_doubt"] for each in site.raised("violation"))
