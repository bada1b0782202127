import numpy as np

from gridmargin.daemon.alarms.active_alarms import CHATTER_MEMORY_S, UPDATE_GAP_S, ActiveAlarms
from gridmargin.daemon.alarms.alerts import NONE, Condition, Key, Numbering, OperatorAction, Severity
from gridmargin.daemon.alarms.grouping import FloodFilter

ADVISORY, WARNING, CRITICAL = Severity


def condition(raise_to, holds=None, subject="a", **others):
    key = Key("boundary", "thermal", subject)
    return Condition(key, subject, raise_to, holds or raise_to, 1.0, "near", "over", **others)


def play(*script, alarms=None):
    """Each item is (time, conditions) or (time, conditions, frozen). Returns (time, event, severity)."""
    alarms = alarms or ActiveAlarms(Numbering("s"), off_delay_s=2.0)
    return [
        (now, event.payload["event"], event.topic.split("/")[1])
        for now, conditions, *frozen in script
        for event in alarms.update(conditions, now, now, frozen)
    ]


def test_a_condition_must_last_the_on_delay_without_a_break():
    on = [condition(WARNING)]
    assert play((0, on), (0.9, []), (1, on), (1.9, on), (2, on), (9, on)) == [(2, "raised", "warning")]


def test_a_short_absence_does_not_clear_and_makes_the_next_wait_longer():
    on = [condition(WARNING)]
    script = (0, on), (1, on), (2, []), (3.9, on), (4, []), (11.9, []), (12, [])
    assert play(*script)[1:] == [(12, "cleared", "warning")]


def test_an_intermittent_cause_becomes_one_alert_and_a_steady_one_clears_quickly_again():
    on = [condition(WARNING)]
    intermittent = [(now, on if now % 20 < 5 else []) for now in range(200)]
    steady = [(now, on if 200 + CHATTER_MEMORY_S < now < 2000 else []) for now in range(200, 2100)]
    cleared = [now for now, event, _ in play(*intermittent, *steady) if event == "cleared"]
    assert cleared == [7, 33, 185 + 48, 2002]


def test_hysteresis_holds_an_alert_but_raises_none():
    on, between = [condition(WARNING)], [condition(NONE, WARNING)]
    assert play((0, between), (50, between)) == []
    assert play((0, on), (1, on), (2, between), (50, between)) == [(1, "raised", "warning")]


def test_an_alert_clears_on_the_topic_of_its_highest_severity():
    low, high = [condition(ADVISORY)], [condition(CRITICAL)]
    assert play((0, low), (1, low), (2, high), (3, high), (4, low), (6, low), (7, []), (9, [])) == [
        (1, "raised", "advisory"),
        (3, "updated", "critical"),
        (6, "updated", "advisory"),
        (9, "cleared", "critical"),
    ]


def test_a_condition_that_wavers_between_severities_is_still_raised():
    assert play(*((n / 4, [condition(1 + n % 2)]) for n in range(9))) == [(1, "raised", "advisory")]


def test_a_frozen_kind_is_neither_raised_nor_cleared():
    on = [condition(WARNING)]
    script = (0, on), (5, on, "boundary"), (6, on), (7, [], "boundary"), (20, [], "boundary")
    assert play(*script) == [(6, "raised", "warning")]


def test_new_members_are_told_once_and_not_too_often():
    def group(now):
        return [condition(WARNING, members=frozenset("ab" if now > 2 and now % 9 else "a"))]

    assert play(*((now, group(now)) for now in range(60))) == [
        (1, "raised", "warning"),
        (2 + UPDATE_GAP_S, "updated", "warning"),
    ]


def test_a_flood_is_summed_up_but_a_more_severe_newcomer_gets_its_own_alert():
    alarms = ActiveAlarms(Numbering("s"), 2.0)
    floods = FloodFilter(alarms.tracks)
    crowd = [condition(ADVISORY, subject=f"c{n}") for n in range(300)]
    for now, conditions in enumerate([crowd, crowd, crowd[::-1], *[[*crowd, condition(WARNING)]] * 2]):
        alarms.update(floods.apply(conditions, 3), now, now)
    assert [each["element"] for each in alarms.active] == ["a", "c0", "c1", "c2", None]
    assert alarms.active[-1]["count"] == 297 and alarms.numbering.sequence == 5


def test_any_history_gives_well_formed_lives_and_an_unbroken_sequence():
    rng, alarms = np.random.default_rng(0), ActiveAlarms(Numbering("s", 41), 2.0)
    events, present, floods = [], {}, FloodFilter(alarms.tracks)
    for now in np.cumsum(rng.exponential(4, 4000)):
        subject, levels = str(rng.integers(8)), sorted(rng.integers(0, 4, 2).tolist())
        present[subject] = condition(*levels, subject, phase="xy"[rng.integers(2)])
        if rng.random() < 0.4:
            del present[subject]
        events += alarms.update(floods.apply(present.values(), 2), now, now)
    events += alarms.update([], now + 1, now + 1) + alarms.update([], now + 99, now + 99)

    assert [each.payload["sequence"] for each in events] == list(range(42, 42 + len(events)))
    lives = {}
    for each in events:
        lives.setdefault(each.payload["id"], []).append(each.payload)
    assert len(lives) > 100 and not alarms.active
    for life in lives.values():
        assert [each["event"] for each in life] == ["raised", *["updated"] * (len(life) - 2), "cleared"]
        assert len({each["element"] for each in life}) == 1
        severities = [Severity[each["severity"].upper()] for each in life]
        assert severities[-1] == max(severities[:-1])


def test_an_alert_that_gets_worse_is_unacknowledged_and_comes_off_its_shelf():
    alarms = ActiveAlarms(Numbering("s"), 2.0)
    play((0, [condition(ADVISORY)]), (1, [condition(ADVISORY)]), alarms=alarms)
    for action in (OperatorAction("acknowledge", "s-1"), OperatorAction("shelve", "s-1", seconds=600)):
        alarms.act(action, 2, 2)
    play((3, []), (6, []), (7, [condition(ADVISORY)]), (8, [condition(ADVISORY)]), alarms=alarms)
    (again,) = alarms.active
    assert again["id"] != "s-1" and again["shelved_until"] and not again["acknowledged"]
    alarms.act(OperatorAction("acknowledge", again["id"]), 9, 9)
    play((10, [condition(WARNING)]), (11, [condition(WARNING)]), alarms=alarms)
    assert (alarms.active[0]["acknowledged"], alarms.active[0]["shelved_until"]) == (False, None)
