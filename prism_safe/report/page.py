"""The page: the verdict, the plots, and the table of deployments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from prism_safe.api.results import Result
from prism_safe.api.schedulers import Shield, permissive_of, table_of
from prism_safe.model.problem import Problem
from prism_safe.report import maps, plots, summary
from prism_safe.report.front import pareto_front
from prism_safe.report.grid import Grid, chosen_axes
from prism_safe.report.markup import Markup, element
from prism_safe.report.style import PAGE, PARTS, SCOPE
from prism_safe.shields.phases import START
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path, check_outputs, write_atomically


def write_report(path: File, problem: Problem, found: Result | Shield, plot: str | None) -> None:
    if as_path(path).suffix.lower() not in (".html", ".htm"):
        raise Error(f"{path}: the report is a web page; give a name that ends in .html")
    check_outputs([path])
    figures = *_maps(found, problem, plot), *_learning(problem, found), *_trade_offs(problem, found)
    table = [_deployments(found)] if isinstance(found, Result) and found.iterations else []
    body = element(
        "body", element("h1", summary.title(problem)), *_parts(problem, found, figures), *table, class_=SCOPE
    )
    head = element("head", PAGE, PARTS, element("title", summary.title(problem)))
    write_atomically(path, ["<!DOCTYPE html>\n", element("html", head, body, lang="en"), "\n"])


def for_notebook(problem: Problem, found: Result | Shield) -> str:
    """The page without what takes time to compute or room to show."""
    parts = _parts(problem, found, (*_maps(found, problem, None), *_learning(problem, found)))
    return element("div", PARTS, element("h2", summary.title(problem)), *parts, class_=SCOPE)


def _parts(problem: Problem, found: Result | Shield, figures: Sequence[Markup]) -> Iterator[Markup]:
    lines = (
        summary.verdict(found, problem)
        if isinstance(found, Result)
        else summary.shield_verdict(found, problem)
    )
    yield element("p", summary.sizes(problem))
    for kind, text in summary.properties(problem):
        yield element("p", f"{kind.capitalize()}: ", element("code", text))
    yield element("section", *(element("p", line) for line in lines), id="verdict")
    yield element("div", *figures, class_="plots")


def _learning(problem: Problem, found: Result | Shield) -> Iterator[Markup]:
    if not (isinstance(found, Result) and found.iterations and problem.objective):
        return
    yield plots.bounds_plot(found.iterations, f"expected {problem.objective.noun}")
    if problem.probabilities:
        bound = min(1.0, sum(float(one.bound.value) for one in problem.probabilities))
        yield plots.violations_plot(found.iterations, bound)


def _trade_offs(problem: Problem, found: Result | Shield) -> Iterator[Markup]:
    if not isinstance(found, Result) or (objective := problem.objective) is None:
        return
    value = summary.attained(found, objective) if found.true_cost is None else found.true_cost
    for number, (constraint, own) in enumerate(zip(problem.constraints, found.constraints, strict=True)):
        if front := pareto_front(problem, number):
            # The plots show risks, where a text may speak of their complements.
            point = None if own.value is None else (constraint.as_written(own.value), value)
            yield plots.trade_off_plot(front, point, problem, number)


def _maps(found: Result | Shield, problem: Problem, plot: str | None) -> Iterator[Markup]:
    grid = Grid.over(problem, chosen_axes(problem, plot))
    scheduler, shield = (found.scheduler, found.shield) if isinstance(found, Result) else (None, found)
    if scheduler and (certified := permissive_of(scheduler)).allowed.any():
        yield maps.scheduler_map(certified, grid)
    if shield and ((table := table_of(shield)).phase == START).any():
        yield maps.shield_map(table, grid)


def _deployments(result: Result) -> Markup:
    heading = element("tr", *(element("th", name) for name in summary.COLUMNS))
    rows = (element("tr", *(element("td", cell) for cell in row)) for row in summary.rows(result.iterations))
    return element(
        "section", element("h2", "Deployments"), element("table", heading, *rows), id="deployments"
    )
