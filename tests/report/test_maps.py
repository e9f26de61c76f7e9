"""Routes on the maps, and results as they show themselves in Python."""

import dataclasses
import pickle
import re

import gymnasium
import pytest

import prism_safe
from prism_safe.gym import from_env
from prism_safe.report.grid import CELLS, Grid, chosen_axes
from prism_safe.report.route import Route
from tests.surface import JANITOR, ROOT, at_most, from_text, trap


def route_of(problem, **options):
    grid = Grid.over(problem, chosen_axes(problem, None))
    return Route.of(prism_safe.solve(problem, **options).scheduler._permissive, grid)


@pytest.mark.parametrize(
    ("name", "axes"), [("janitor", ["x", "y"]), ("explorer", ["x", "y"]), ("follow_line", ["pos", "offset"])]
)
@pytest.mark.parametrize("with_goal", [True, False])
def test_the_axes_are_the_position(name, axes, with_goal):
    problem = prism_safe.load(ROOT / "models" / f"{name}.prism")
    assert chosen_axes(problem if with_goal else problem.with_objective(None), None) == axes


@pytest.mark.parametrize(("randomized", "risk"), [(False, 0.24), (True, 0.3)])
def test_a_route_has_the_expected_steps_moves_and_violations(randomized, risk):
    route = route_of(trap("conflict", 0.3), randomized=randomized)
    assert route.steps[::CELLS][:5] == pytest.approx([1, 0.6, 0, 0, 0])
    assert route.moves[0, ::CELLS][:5] == pytest.approx([0, 0.6, 0, 0.4, 0])
    assert route.violations[2 * CELLS] == pytest.approx(risk) == route.violations.sum()
    assert route.actions[CELLS] == pytest.approx({"c": 0.3, "d": 0.3} if randomized else {"d": 0.6})


def test_states_that_number_a_grid_are_drawn_as_that_grid():
    env = gymnasium.make("CliffWalking-v1")
    route = route_of(from_env(env, hazard=lambda s, a, t, reward: reward == -100, risk=0))
    assert {divmod(cell, CELLS) for cell in route.actions} == {(0, 3), *((column, 2) for column in range(12))}


def test_the_axis_of_the_risk_ends_near_the_bound(tmp_path):
    prism_safe.solve(prism_safe.load(ROOT / "models" / "follow_line.prism")).report(
        path := tmp_path / "r.html"
    )
    risks = [float(text) for text in re.findall(r"<title>risk ([\d.e-]+),", path.read_text())]
    assert len(risks) > 5 and 0.01 < max(risks) <= 0.02


def test_a_result_writes_its_report_also_after_pickling(tmp_path):
    result = pickle.loads(pickle.dumps(prism_safe.solve(prism_safe.load(JANITOR), randomized=True)))
    result.report(path := tmp_path / "report.html", plot="x,heading")
    assert "<title>x=1, heading=0: " in path.read_text()
    assert "_problem" not in {field.name for field in dataclasses.fields(result)}


@pytest.mark.parametrize(
    ("name", "plot", "message"),
    [
        ("r.png", None, "ends in .html"),
        ("none/r.html", None, "cannot"),
        ("r.html", "t", "plot='t'"),
        ("r.html", 3, "plot"),
    ],
)
def test_a_faulty_request_is_an_error(tmp_path, name, plot, message):
    with pytest.raises(prism_safe.Error, match=message):
        prism_safe.solve(trap("conflict", 0.3)).report(tmp_path / name, plot)
    assert not list(tmp_path.iterdir())


def test_a_notebook_gets_the_verdict_and_the_maps_with_styles_of_their_own():
    problem = trap("conflict", 0.3)
    shown = {
        "costs 2.8": prism_safe.learn(problem),
        "allows 3 of 4": prism_safe.shield(problem),
        "s=1: needs 0.4": prism_safe.shield(problem, budget=True),
        "Infeasible": prism_safe.solve(trap("conflict", 0.1)),
    }
    for text, found in shown.items():
        html = found._repr_html_()
        assert text in html and "P&lt;=0." in html and ("<svg" in html) == (text != "Infeasible")
        selectors = re.findall(
            r"([^{},]+)[,{]", re.sub(r"{.*?}", "{}", re.search("<style>(.*)</style>", html, re.S)[1])
        )
        assert all(selector.strip().startswith(".prism-safe ") for selector in selectors)


def test_rows_have_the_names_of_the_model():
    problem = trap("conflict", 0.3)
    assert prism_safe.solve(problem, randomized=True).scheduler.rows()[:3] == [
        {"s": 0, "phase": 0, "action": "a", "probability": 1},
        {"s": 1, "phase": 0, "action": "c", "probability": pytest.approx(0.5)},
        {"s": 1, "phase": 0, "action": "d", "probability": pytest.approx(0.5)},
    ]
    rows = prism_safe.shield(problem, budget=True).rows()
    assert [(row["action"], row["budget"]) for row in rows[:4]] == [
        ("a", 0.24),
        ("b", 0.16),
        ("c", 0.6),
        ("d", 0.4),
    ]
    mixes = [row for row in prism_safe.shield(problem, randomized=True).rows() if row["mix"]]
    assert [(row["s"], row["action"], row["mix"]) for row in mixes] == [
        (1, None, pytest.approx({"c": 0.5, "d": 0.5}))
    ]


def test_a_variable_keeps_its_name_in_the_rows():
    text = (
        """mdp module m phase:[0..1]; action:bool; [go] true -> (phase'=1); endmodule label "bad" = action;"""
    )
    row = prism_safe.shield(from_text(text, at_most(0.1))).rows()[0]
    assert row == {"phase": 0, "action": False, "_phase": 0, "_action": "go"}
