"""The `model` advisory: one alert, in plain words, and slow to change."""

from types import SimpleNamespace

import numpy as np

from gridmargin.daemon.alarms.active_alarms import ActiveAlarms
from gridmargin.daemon.alarms.alerts import Numbering, OperatorAction
from gridmargin.daemon.alarms.model_rules import KEY, MEMORY_S, REVIEW_S, UPDATE_GAP_S, ModelRule
from gridmargin.estimators.findings import ModelFinding

TAP = ModelFinding("branch:1-2-1", "", "tap", 1.0, 1.01877, 0.002)
LINE = ModelFinding("branch:2-3-1", "", "x_pu", 0.05, 0.03512, 0.0004)
BANK = ModelFinding("shunt:3-1", "", "b_mvar", 50.0, -0.004, 0.8)
SHIFT = ModelFinding("branch:3-4-1", "", "shift_deg", 0.0, 2.04, 0.5)
TITLES = {TAP.element: "Abel T1", LINE.element: "Abel–Adams 1", BANK.element: "Adams shunt 1"}


class Desk:
    def __init__(self):
        self.rule, self.book, self.now = ModelRule(), ActiveAlarms(Numbering("s"), 2.5), 0.0

    def run(self, seconds, findings, step_s=2.0):
        """`findings` may be a function that gives those of each frame."""
        events, grid = [], SimpleNamespace(title_of=lambda element: TITLES.get(element, element))
        for _ in range(round(seconds / step_s)):
            self.now += step_s
            estimate = SimpleNamespace(
                model_findings=findings() if callable(findings) else findings, grid=grid
            )
            conditions = self.rule.conditions(estimate, self.book.alerts.get(KEY), self.now, 4.5)
            events += [each.payload for each in self.book.update(conditions, self.now, self.now)]
        return events


def test_one_advisory_names_the_surest_findings_to_the_digits_that_are_known():
    (alert,) = Desk().run(30, [SHIFT, TAP, LINE, BANK], step_s=0.1)
    assert alert["message"] == (
        "The grid file looks wrong: Adams shunt 1 gives 0.0 Mvar, not 50.0 Mvar; the reactance of"
        " Abel–Adams 1 is 0.0351 pu, not 0.0500 pu; the tap of Abel T1 is 1.019, not 1.000; and 1 more"
        " (1 shunt, 1 reactance, 1 tap, 1 phase shift in all). The results use the measured values."
    )
    assert (alert["severity"], alert["element"], alert["count"]) == ("advisory", None, 4)


def test_findings_that_come_and_go_and_values_that_move_make_no_event():
    desk, rng = Desk(), np.random.default_rng(0)
    assert desk.run(10, [TAP]) + desk.run(100, []) + desk.run(10, [TAP]) + desk.run(2, []) == []
    (alert,) = desk.run(30, [TAP, LINE, BANK])
    desk.book.act(OperatorAction("acknowledge", alert["id"]), desk.now, desk.now)

    def wavering():
        moved = ModelFinding(TAP.element, "", "tap", 1.0, rng.normal(1.02, 0.002), 0.002)
        return [each for each in (moved, LINE, BANK) if rng.random() < 0.15]

    assert desk.run(4 * UPDATE_GAP_S, wavering, step_s=10) == []
    assert desk.book.alerts[KEY].acknowledged


def test_a_new_element_is_told_within_the_hour_and_the_alert_clears_once_all_have_long_gone():
    desk = Desk()
    (alert,) = desk.run(30, [TAP])
    desk.book.act(OperatorAction("acknowledge", alert["id"]), desk.now, desk.now)
    assert desk.run(UPDATE_GAP_S - 60, [TAP, LINE], step_s=10) == []
    (update,) = desk.run(120, [TAP, LINE])
    assert (update["id"], update["count"], update["acknowledged"]) == (alert["id"], 2, False)
    assert desk.run(MEMORY_S - 10, []) == []
    assert [each["event"] for each in desk.run(20, [])] == ["cleared"]


def test_after_the_file_is_mended_the_alert_soon_follows_and_a_restart_alone_changes_nothing():
    desk = Desk()
    desk.run(100, [TAP, LINE])
    desk.rule = ModelRule()
    assert desk.run(20, []) + desk.run(100, [TAP, LINE]) == []
    desk.rule.review()
    assert [each["members"] for each in desk.run(REVIEW_S + 10, [TAP])] == [[TAP.element]]
    desk.rule.review()
    assert [each["event"] for each in desk.run(2, [TAP]) + desk.run(REVIEW_S + 10, [])] == ["cleared"]
