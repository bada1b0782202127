"""The columns that say how wrong a point may be, and their defaults."""

import math
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from gridmargin.estimators import StateEstimator
from gridmargin.grid import PointList, load_points
from gridmargin.grid.formats.point_file import build_points, write_points
from tests.support.cases import matpower_grid
from tests.support.small_case import assert_same, refusal
from tests.support.telemetry import point, scada_rows, state_error, telemetry, without_sigmas

LINE = "branch:1-4-1"


def case9_at(first_kv, other_kv, base_mva=100.0):
    grid = matpower_grid("case9")
    buses = replace(grid.buses, base_kv=np.array([first_kv] + [other_kv] * 8, float))
    return replace(grid, buses=buses, base_mva=base_mva)


def one(kind="p", **columns):
    element, end = (LINE, "from") if kind == "p" else (LINE, "")
    return build_points(matpower_grid("case9"), [point(kind, element, end) | {"sigma": ""} | columns])


@pytest.mark.parametrize("base_mva", [1.0, 100.0])
@pytest.mark.parametrize(
    ("here_kv", "elsewhere_kv", "mw"),
    [
        (230, 500, 1), (13.8, 100, 1), (460, 230, 2), (20, 20, 0.2), (0.4, 66, 0.004),
        (0, 500, 1), (0, 20, 1), (0, 0, 1), (1, 1, 1),
    ],
)  # fmt: skip
def test_the_default_sigma_of_powers_and_currents_suits_the_voltage_level(
    here_kv, elsewhere_kv, mw, base_mva
):
    rows = [point(kind, LINE, "from") for kind in ("p", "q", "vm")] + [point("im", LINE, "from", unit="pu")]
    points = build_points(case9_at(here_kv, elsewhere_kv, base_mva), without_sigmas(rows))
    assert points.sigma == pytest.approx([mw, mw, 0.004, mw / base_mva])
    assert not points.has_sigma.any()
    assert points.with_flat_defaults(base_mva).sigma == pytest.approx([1, 1, 0.004, 0.01])


def test_each_end_of_a_transformer_has_its_own_levels_default():
    rows = without_sigmas([point("im", LINE, end) for end in ("from", "to")])
    amperes = [1000 * mva / (math.sqrt(3) * kv) for mva, kv in ((1, 20), (3, 690))]
    assert build_points(case9_at(20, 690), rows).sigma == pytest.approx(amperes)


def test_a_list_that_a_program_builds_from_the_first_releases_fields_gives_an_estimate():
    grid = matpower_grid("case9")
    points, truth, exact = telemetry(grid, without_sigmas(scada_rows(grid)))
    names = "names kind table element at_to_end sigma scale offset per_unit unit source address path line"
    built = PointList(*(getattr(points, name) for name in names.split()))
    assert built.has_sigma.all() and replace(points, sigma=2 * points.sigma).has_sigma.all()
    assert state_error(StateEstimator(grid, built).update(exact), truth) < 1e-6


@pytest.mark.parametrize("text", ["0.5", "0,5", "0.5%", "0,5 %", "0,5\u00a0%", "±0.5 %", "+/- 0.5", "5e-1"])
def test_tolerances_are_read_as_data_sheets_give_them(text):
    points = one(accuracy_pct=text, deadband=text.removesuffix("%"))
    assert (points.accuracy[0], points.deadband[0]) == (0.005, 0.5)


@pytest.mark.parametrize(("kind", "text"), [("p", ""), ("p", "-"), ("p", "N/A"), ("status", "1")])
def test_a_blank_tolerance_and_one_on_a_status_count_as_none(kind, text):
    points = one(kind, accuracy_pct=text, deadband=text)
    assert np.isnan(points.accuracy[0]) and points.deadband[0] == 0


@pytest.mark.parametrize(
    ("column", "text", "cause"),
    [
        *((column, "1e200", "is too large") for column in ("sigma", "scale", "offset", "deadband")),
        *((column, "-1e200", "is too large") for column in ("scale", "offset")),
        ("sigma", "1e-200", "is too small: the least is 1e-10"),
        ("scale", "-1e-200", "would erase the value"),
        ("sigma", "1 %", "put a share of the reading under accuracy_pct"),
        ("deadband", "0.5%", "must be in the point's unit"),
        ("deadband", "-1", "is negative"),
        ("accuracy_pct", "1e200", "is not between 0 and 100"),
        ("accuracy_pct", "-1 %", "is not between 0 and 100"),
        ("accuracy_pct", "%", "is not a number"),
        ("accuracy_pct", "0.2S", "is not a number"),
    ],
)
def test_a_senseless_number_is_refused_with_its_line_and_cause(column, text, cause):
    [(line, told)] = refusal(lambda: one(**{column: text}))
    assert line == 2 and told.startswith(f"{column} {text!r} ") and cause in told


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    "cells",
    [
        {"sigma": "1e-10"}, {"sigma": "1e14"}, {"deadband": "1e14"}, {"deadband": "1e-300"},
        {"accuracy_pct": "100"}, {"accuracy_pct": "1e-300"}, {"scale": "1e12"}, {"scale": "1e-12"},
    ],
)  # fmt: skip
def test_the_most_extreme_numbers_that_are_accepted_still_give_the_state(cells, plain):
    grid = matpower_grid("case9")
    rows = scada_rows(grid)
    points, truth, exact = telemetry(grid, [*rows[:-1], rows[-1] | cells])
    estimate = StateEstimator(grid, points, plain=plain).update(exact)
    assert state_error(estimate, truth) < 1e-5 and np.isfinite(estimate.vm_sigma).all()


def test_a_cell_that_shows_a_percentage_is_read_as_it_shows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["point", "kind", "element", "Accuracy (%)", "Dead band"])
    for name, value, form in (("A", 0.01125, "0.00%"), ("B", 1.125, '0.0" %"'), ("C", "1,1250 %", "General")):
        book.active.append([name, "p", "bus:1", value, 2])
        book.active.cell(book.active.max_row, 4).number_format = form
    book.save(path := tmp_path / "points.xlsx")
    points = load_points(path, matpower_grid("case9"))
    assert points.accuracy == pytest.approx([0.01125] * 3) and points.deadband.tolist() == [2] * 3
    book.active["E2"].number_format = "0%"
    book.save(path)
    [(line, cause)] = refusal(load_points, path, matpower_grid("case9"))
    assert line == 2 and cause.startswith("deadband '200%' must be in the point's unit")


def test_written_tolerances_read_back_the_same(tmp_path):
    grid, texts = matpower_grid("case9"), ["0,5", "+/-1", "±2", "-", ""]
    rows = [point("p", "bus:1", name=f"P{text}") | {"deadband": text, "accuracy_pct": text} for text in texts]
    write_points(tmp_path / "points.csv", rows)
    points = load_points(tmp_path / "points.csv", grid)
    assert_same(points, build_points(grid, rows))
    assert points.deadband.tolist() == [0.5, 1, 2, 0, 0]
