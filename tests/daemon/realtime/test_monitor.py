"""The fast path with its default settings and the real estimator, in simulated time."""

import math

import pytest

from gridmargin.assessors.boundaries.model_updates import update_model
from gridmargin.assessors.margins.tracking import TrackingAssessor
from gridmargin.daemon.realtime.monitor import CORRECTION_LIFE_S
from gridmargin.estimators import StateEstimator
from gridmargin.grid import InputError
from tests.support.cases import matpower_path
from tests.support.field import TOWN, Field, town
from tests.support.rig import Rig, gist

WEAK = "branch:1-4-1"


def test_noise_raises_nothing_even_on_a_bus_that_is_regulated_on_its_limit(tmp_path):
    (tmp_path / "tight.m").write_text(TOWN.replace("1.02 0 230 1 1.1", "1.02 0 230 1 1.02"))
    rig, beyond = Rig(tmp_path, Field(tmp_path / "tight.m")), 0
    for _ in range(300):
        rig.run(2)
        beyond += bool(rig.outcome.assessment.report.violations)
    assert beyond > 100 and rig.events == []


@pytest.mark.parametrize("load_mw", [195, 200, 205, 229, 247])
def test_a_noisy_line_that_sits_on_a_threshold_does_not_flicker(tmp_path, load_mw):
    rig = Rig(tmp_path, town(tmp_path))
    rig.field.set("loads", "load:4-1", p_mw=load_mw)
    assert [each for each in rig.run(200) if each["event"] == "cleared"] == []


def test_a_lone_snapshot_raises_its_violation_and_the_silence_after_it_is_told(tmp_path):
    rig = Rig(tmp_path, town(tmp_path))
    rig.field.set("loads", "load:4-1", p_mw=300)
    rig.run(0.1)
    violation, estimator = rig.run(60, silent=True)
    assert gist([violation, estimator]) == [("raised", "violation", WEAK), ("raised", "estimator", None)]
    assert violation["after_s"] < 2 and 10 <= estimator["after_s"] < 11 and rig.outcome.blind
    assert gist(rig.run(10)) == [("cleared", "estimator", None)] and not rig.outcome.blind


def test_a_boundary_that_becomes_a_violation_stands_until_the_line_is_safe(tmp_path):
    rig = Rig(tmp_path, town(tmp_path))
    for load_mw in (218, 238, 300, 238, 150):
        rig.field.set("loads", "load:4-1", p_mw=load_mw)
        rig.run(10)
    assert [(each["event"], each["kind"], each["severity"]) for each in rig.events] == [
        ("raised", "boundary", "advisory"),
        ("updated", "boundary", "warning"),
        ("raised", "violation", "critical"),
        ("updated", "boundary", "warning"),
        ("cleared", "violation", "critical"),
        ("updated", "boundary", "warning"),
        ("cleared", "boundary", "warning"),
    ]
    assert "has passed its rating" in rig.events[3]["message"] and "MW from" in rig.events[5]["message"]


def test_a_reversed_meter_is_named_within_six_seconds_and_one_bad_scan_is_not(tmp_path):
    rig, point = Rig(tmp_path, town(tmp_path)), f"p {WEAK} from"
    rig.run(4)
    wrong = {point: -rig.field.flow_mva["from"][0].real}
    for rig.forced, seconds in ((wrong, 2), ({}, 10)):
        assert rig.run(seconds) == []
    rig.forced = wrong
    (alert,) = rig.run(6)
    assert (alert["kind"], alert["point"], alert["element"], alert["cause"]) == (
        "bad_data",
        point,
        WEAK,
        "sign",
    )
    rig.forced = {}
    assert gist(rig.run(10)) == [("cleared", "bad_data", WEAK)]


def test_dozens_of_bad_points_make_a_few_alerts(tmp_path):
    rig = Rig(tmp_path, Field(matpower_path("case118")), alerts={"advisory_mw": 0, "warning_mw": 0})
    rig.run(2)
    flows = [(name, mw + 30) for name, mw in rig.field.scan().items() if name.startswith("p branch")]
    rig.forced = dict(flows[: len(flows) // 2 : 6])
    *own, summary = rig.run(20)
    assert len(own) == 5 and {each["point"] for each in own} | set(summary["members"]) == set(rig.forced)


@pytest.mark.parametrize("event", ["load step", "line trip", "line trip with no status point"])
def test_a_real_event_that_the_pmus_see_first_is_no_bad_data(tmp_path, event):
    rig = Rig(tmp_path, town(tmp_path, pmu_buses=[0, 3, 5], statuses="no status" not in event))
    rig.run(4.3)
    if event == "load step":
        rig.field.set("loads", "load:6-1", p_mw=75)
    else:
        rig.field.set("branches", "branch:1-3-1", in_service=False)
    found = [each for each in gist(rig.run(12)) if each[1] != "boundary"]
    assert found == [("raised", "topology", "branch:1-3-1")] * ("no status" in event)
    assert rig.outcome.estimate.vm == pytest.approx(rig.field.state.vm, abs=0.003)


def test_values_that_stop_coming_go_stale_and_their_buses_are_named(tmp_path):
    rig = Rig(tmp_path, town(tmp_path), input={"stale_s": 5})
    rig.run(2)
    about_bus_3 = ("bus:1", "bus:2", "bus:3", "branch:1-3", "branch:3-2")
    rig.forced = {name: None for name in rig.field.names if any(part in name for part in about_bus_3)}
    (alert,) = rig.run(20)
    assert (alert["kind"], alert["members"]) == ("unobservable", ["bus:3"]) and alert["after_s"] > 5


def test_frames_that_give_no_state_clear_no_alert(tmp_path):
    rig = Rig(tmp_path, town(tmp_path))
    rig.field.set("loads", "load:4-1", p_mw=300)
    rig.run(4)
    rig.forced = dict.fromkeys(rig.field.names, math.nan)
    assert gist(rig.run(20)) == [("raised", "estimator", None)]
    assert rig.outcome.estimate.status == "stale" and rig.outcome.blind


@pytest.mark.parametrize(
    ("stage", "owner", "method"),
    [("estimate", StateEstimator, "update"), ("boundaries", TrackingAssessor, "track")],
)
def test_an_exception_in_a_stage_is_counted_told_and_survived(tmp_path, monkeypatch, stage, owner, method):
    rig = Rig(tmp_path, town(tmp_path))
    rig.run(2)
    with monkeypatch.context() as patch:
        patch.setattr(owner, method, lambda *_, **__: 1 / 0)
        (alert,) = rig.run(6)
    assert f"the {stage} stage failed" in alert["message"] and rig.outcome.blind
    assert f'gridmargin_errors_total{{stage="{stage}"}} 3.0' in rig.metrics.exposition().decode()
    assert gist(rig.run(6)) == [("cleared", "estimator", None)] and not rig.outcome.blind


@pytest.mark.parametrize("end", ["age", "switching"])
def test_corrections_apply_until_they_age_out_or_the_topology_changes(tmp_path, end):
    rig = Rig(tmp_path, town(tmp_path))
    rig.run(1)
    rig.run(0.1, corrections=tuple(update_model(rig.outcome.estimate)))
    rig.run(4)
    assert rig.outcome.assessment.report.boundaries[0].ac_distance_mw > 0
    if end == "switching":
        rig.field.set("branches", "branch:6-4-1", in_service=False)
    rig.run(CORRECTION_LIFE_S if end == "age" else 2)
    assert {each.ac_distance_mw for each in rig.outcome.assessment.report.boundaries} == {None}


def test_in_a_hurry_every_frame_is_estimated_and_the_last_one_is_assessed(tmp_path):
    rig = Rig(tmp_path, town(tmp_path, pmu_buses=[0, 3]))
    rig.run(0.9, hurried=True)
    assert rig.outcome.assessment.estimate is not rig.outcome.estimate
    rig.run(0.1, silent=True)
    assert rig.outcome.assessment.estimate is rig.outcome.estimate
    exposition = rig.metrics.exposition().decode()
    assert 'estimates_total{result="converged"} 9.0' in exposition
    assert 'frames_skipped_total{stage="boundaries"} 5.0' in exposition


def test_slow_frames_in_a_hurry_are_assessed_one_in_three(tmp_path):
    rig, assessed = Rig(tmp_path, town(tmp_path, pmu_buses=[0, 3])), []
    for _ in range(7):
        rig.run(0.1, hurried=True)
        rig.run(0.4, silent=True, hurried=True)
        assessed.append(rig.outcome.assessment.estimate is rig.outcome.estimate)
    assert assessed == [True, False, False] * 2 + [True]


def test_in_a_hurry_the_alerts_are_those_of_whole_assessments(tmp_path):
    stories = []
    for hurried in (False, True):
        rig = Rig(tmp_path, town(tmp_path, pmu_buses=range(6)), alerts={"by_movement": False})
        for load_mw in (150, 225, 290, 150):
            rig.field.set("loads", "load:4-1", p_mw=load_mw)
            rig.run(16, hurried=hurried)
        stories.append(
            [(each["event"], each["kind"], each["severity"], each["after_s"]) for each in rig.events]
        )
    whole, followed = stories
    assert {("raised", "boundary"), ("raised", "violation"), ("cleared", "violation")} <= {
        each[:2] for each in whole
    }
    assert [each[:3] for each in followed] == [each[:3] for each in whole]
    assert [each[3] for each in followed] == pytest.approx([each[3] for each in whole], abs=0.31)


def test_a_corridor_has_alerts_like_a_rating_and_a_wrong_one_names_its_line(tmp_path):
    corridor = {"name": "Town", "limit_mw": 200, "branches": {WEAK: 1, "branch:2-4-1": 1}}
    rig = Rig(tmp_path, town(tmp_path), corridor=[corridor])
    assert rig.run(6) == []
    rig.field.set("loads", "load:4-1", p_mw=225)
    (alert,) = (each for each in rig.run(6) if each["kind"] == "violation")
    flow_mw = rig.field.flow_mva["from"][[0, 3]].real.sum()
    assert (alert["element"], alert["value"]) == ("corridor:Town", pytest.approx(flow_mw, abs=1))
    with pytest.raises(InputError, match=r"toml.*4.*'Town'.*branch:9-9-1"):
        Rig(tmp_path, rig.field, corridor=[corridor | {"branches": {"branch:9-9-1": 1}}])


@pytest.mark.parametrize("by_movement", [True, False])
def test_a_closing_line_warns_long_before_its_distance_would(tmp_path, by_movement):
    rig = Rig(tmp_path, town(tmp_path), alerts={"by_movement": by_movement})
    for second in range(0, 60, 2):
        rig.field.set("loads", "load:4-1", p_mw=150 + second / 2)
        rig.run(2)
    warnings = [each for each in rig.events if each["severity"] == "warning"]
    assert [each["element"] for each in warnings] == [WEAK] * by_movement
    for each in warnings:
        # The load reaches the line's rating at 247 MW, 194 s after the start.
        assert each["distance_mw"] > 25 and each["time_to_limit_s"] == pytest.approx(180, rel=0.3)


def test_reactive_limits_are_listed_on_request_and_raise_nothing(tmp_path):
    field = town(tmp_path)
    field.path.write_text(TOWN.replace("2 50 0 400 -400", "2 50 0 30 -400"))
    rig = Rig(tmp_path, Field(field.path), boundaries={"reactive": 2}, alerts={"advisory_mw": 1e4})
    events = rig.run(8)
    assert "reactive_high" in {each.kind for each in rig.outcome.assessment.report.boundaries}
    assert not [each for each in events if each["element"].startswith("gen:")]
