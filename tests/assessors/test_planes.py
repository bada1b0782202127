"""The planes, their traced boundaries and their drawing."""

import pickle
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from gridmargin.assessors import BoundaryAssessor
from gridmargin.assessors.boundaries.linear_model import LinearModel
from gridmargin.assessors.planes.drawing import cuts_of, picture_of
from gridmargin.grid.names import Names
from gridmargin.powerflow import PowerFlow
from gridmargin.reports.plane_svg import svg_of
from tests.assessors.brute_force import BruteForce
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import PeerModel, changed, grid_of, matpower_case, two_buses
from tests.support.telemetry import solved, with_load


def peer_value(name, model, shift_mw, boundary, brute):
    """The limited quantity and its limit, by PYPOWER, after a shift."""
    case, grid, injections = matpower_case(name), model.state.grid, model.injections
    case["gen"][injections.gens, 1] += shift_mw[: len(injections.gens)]
    bus, load_mw = grid.loads.bus[injections.loads], shift_mw[len(injections.gens) :]
    case["bus"][bus, 3] += load_mw * np.clip(case["bus"][bus, 3] / case["bus"][bus, 2], -2, 2)
    case["bus"][bus, 2] += load_mw
    peer = PeerModel(case)
    v = peer.solve_with_limits(brute.v) if model.state.q_limits else peer.solve(brute.v)
    if boundary.kind == "thermal":
        k = grid.branches.ids.positions[boundary.element]
        return max(abs((y @ v)[k]) for y in (brute.y_from, brute.y_to)) * 100, case["branch"][k, 5]
    k = grid.buses.ids.positions[boundary.element]
    return abs(v[k]), case["bus"][k, 12 if boundary.kind == "voltage_low" else 11]


@pytest.mark.parametrize(("name", "q_limits"), [("case39", False), ("case30", True)])
def test_traced_points_satisfy_the_ac_equations_on_their_limit(name, q_limits):
    model = LinearModel(PowerFlow(matpower_grid(name), q_limits).solve())
    brute, checked, bend = BruteForce(matpower_case(name)), 0, 0
    for cut in cuts_of(model, 3, {}):
        plane = cut.plane(None, trace=True)
        for boundary in plane.boundaries:
            for point in boundary.traced[::3]:
                value, limit = peer_value(name, model, point @ cut.basis, boundary, brute)
                assert value == pytest.approx(limit, rel=2e-5)
                bend = max(
                    bend, abs(np.dot(boundary.normal, point) - boundary.offset_mw) / plane.half_width_mw
                )
                checked += 1
        ends = np.array([each.traced[k] for each in plane.boundaries if each.traced for k in (0, -1)])
        assert (np.abs(ends).max(axis=1) > plane.half_width_mw).mean() > 0.7
    assert checked > 20 and bend > 0.05


def test_lines_and_region_are_the_cut_through_explicit_normals():
    grid, peer = matpower_grid("case39"), BruteForce(matpower_case("case39"))
    limits, broken = list(peer.limits()), peer.distances()[0]
    for cut in cuts_of(LinearModel(solved(grid)), 6, {}):
        plane = cut.plane(None, trace=False)
        assert cut.basis @ cut.basis.T == pytest.approx(np.eye(2), abs=1e-9)

        def margins(point, cut=cut):
            found = {}
            for key, margin, normal in limits:
                found.setdefault(key, []).append(margin + normal @ (point @ cut.basis))
            return found

        for each in (each for each in plane.boundaries if each.normal):
            position = (grid.branches if each.kind == "thermal" else grid.buses).ids.positions[each.element]
            on_line = margins(each.offset_mw * np.array(each.normal))[each.kind, position]
            assert np.abs(on_line).min() < 1e-7
        for corner in np.array(plane.region):
            least = min(min(ends) for key, ends in margins(corner).items() if key not in broken)
            assert least > -1e-7
            assert least < 1e-7 or np.abs(corner) == pytest.approx(plane.half_width_mw)


def test_the_security_plane_keeps_the_nearest_distance_and_the_arrows_gain_margin():
    grid = matpower_grid("case39")
    state = solved(grid)
    security, control = picture_of(state).planes
    nearest = BoundaryAssessor(grid).assess(state, 6).boundaries
    first = next(each for each in security.boundaries if not each.broken)
    assert (first.element, first.distance_mw) == (nearest[0].element, pytest.approx(nearest[0].distance_mw))
    assert first.offset_mw == pytest.approx(first.distance_mw, rel=0.02)
    assert np.dot(security.arrows[0].direction, first.normal) < -0.5

    def security_of(state):
        found = {
            (each.kind, each.element): each for each in BoundaryAssessor(grid).assess(state, None).boundaries
        }
        return sum(np.log(abs(each.limit - found[each.kind, each.element].value)) for each in nearest)

    assert [arrow.element for arrow in control.arrows[1:]] == [axis[0].element for axis in control.axes]
    for arrow in control.arrows[1:]:
        k = grid.gens.ids.positions[arrow.element]
        moved = changed(grid, "gens", p_mw={k: grid.gens.p_mw[k] + arrow.weight})
        assert security_of(solved(moved)) > security_of(state)


def test_the_axes_stay_steady_when_the_two_nearest_boundaries_change_places():
    grid, rng = matpower_grid("case39"), np.random.default_rng(0)
    state = solved(grid)
    rivals = [each for each in BoundaryAssessor(grid).assess(state, 8).boundaries if each.kind == "thermal"][
        :2
    ]
    ratings = {grid.branches.ids.positions[each.element]: each.value + 6 for each in rivals}
    grid = changed(grid, "branches", rating_mva=ratings)
    states = [
        solved(with_load(grid, 1 + 0.002 * rng.standard_normal(len(grid.loads.ids)))) for _ in range(25)
    ]

    def turns(steady):
        picture, normals, frames = None, [], set()
        for state in states:
            picture = picture_of(state, previous=picture if steady else None)
            security, control = picture.planes
            normals.append(
                next(each.normal for each in security.boundaries if each.element == rivals[0].element)
            )
            frames.add((security.half_width_mw, control.axes))
        return np.linalg.norm(np.diff(normals, axis=0), axis=1).max(), len(frames)

    assert turns(steady=False)[0] > 0.7
    largest, frames = turns(steady=True)
    assert largest < 0.15 and frames == 1


def test_a_picture_is_small_and_takes_the_controls_that_are_named():
    state = solved(matpower_grid("case_ACTIVSg2000"))
    picture = picture_of(state, controls=["load:1002-1", "gen:1011-1"])
    assert [axis[0].element for axis in picture.planes[1].axes] == ["load:1002-1", "gen:1011-1"]
    assert len(shipped := pickle.dumps(picture)) < 10_000 and pickle.loads(shipped) == picture
    with pytest.raises(ValueError, match="gen:1-9"):
        picture_of(state, controls=["load:1002-1", "gen:1-9"])


def colours(svg):
    found = {value for each in ElementTree.fromstring(svg).iter() for value in each.attrib.values()}
    channels = [bytes.fromhex(value[1:]) for value in found if value.startswith("#") and len(value) == 7]
    return {each for each in channels if max(each) - min(each) > 16}


def test_names_stay_text_and_only_the_abnormal_has_colour():
    grid = matpower_grid("case30")
    named = replace(grid.buses, ids=Names(f'<a href="x">&{k}' for k in range(30)))
    calm = solved(replace(with_load(grid, 0.8), buses=named))
    svg = svg_of(picture_of(calm), "</title><script>\x07")
    root = ElementTree.fromstring(svg)
    tags = {each.tag.partition("}")[2] for each in root.iter()}
    assert tags <= {"svg", "title", "rect", "text", "g", "polygon", "polyline", "path", "circle"}
    assert '<a href="x">&' in "".join(root.itertext())
    assert not colours(svg) and "nan" not in svg
    assert len(colours(svg_of(picture_of(calm), near_mw=50))) == 1
    broken = svg_of(picture_of(solved(grid)))
    assert colours(broken) and "1 limit is broken now" in broken and "branch:6-8-1" in broken


def test_a_grid_with_too_little_to_draw_says_so():
    picture = picture_of(solved(grid_of(two_buses(50, 10))))
    assert picture.planes == () and "No limit is in reach" in svg_of(picture)
    assert len(picture_of(solved(matpower_grid("case39")), 1, trace=True).planes) == 2
