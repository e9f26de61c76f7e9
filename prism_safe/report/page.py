"""The page: the verdict, the plots, and the table of deployments."""

from __future__ import annotations

from collections.abc import Iterator

from prism_safe.api.results import Result
from prism_safe.api.schedulers import Shield, table_of
from prism_safe.model.problem import Problem
from prism_safe.report import maps, plots, summary
from prism_safe.report.front import pareto_front
from prism_safe.report.markup import Markup, element
from prism_safe.shields.phases import START
from prism_safe.support.files import File, write_atomically

_HEAD = Markup("""
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
h1, p, code { overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: 0 } h2 { font-size: 1.1rem; margin: 0 0 .3rem } p { margin: .2rem 0 }
#verdict { border-left: 4px solid #0072b2; padding: .2rem 1rem; margin: 1.2rem 0 }
#verdict p:first-child { font-weight: 600 }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 2rem }
figure { margin: 0 } figcaption, .legend { font-size: .87rem } figcaption { opacity: .75 }
.legend span { display: inline-block; margin-right: 1rem }
.legend i { display: inline-block; width: .75em; height: .75em; margin-right: .35em }
svg { width: 100% } svg text { font-size: 12px; fill: currentColor; text-anchor: middle }
svg .left { text-anchor: end } line { stroke: #8883 } rect { stroke: Canvas; stroke-width: .4 }
polyline { fill: none; stroke-width: 2 } .dashed { stroke-dasharray: 6 4 }
#deployments { margin-top: 2rem; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: right; padding: .15rem .8rem; border-bottom: 1px solid #8884 }
</style>
""")


def write_report(path: File, problem: Problem, found: Result | Shield, plot: str | None) -> None:
    lines = (
        summary.verdict(found, problem)
        if isinstance(found, Result)
        else summary.shield_verdict(found, problem)
    )
    texts = summary.properties(problem)
    body = element(
        "body",
        element("h1", summary.title(problem)),
        element("p", summary.sizes(problem)),
        *(element("p", f"{kind.capitalize()}: ", element("code", text)) for kind, text in texts),
        element("section", *(element("p", line) for line in lines), id="verdict"),
        element("main", *_plots(problem, found), *_maps(found, maps.chosen_axes(problem, plot))),
        *([_deployments(found)] if isinstance(found, Result) and found.iterations else []),
    )
    head = element("head", _HEAD, element("title", summary.title(problem)))
    write_atomically(path, ["<!DOCTYPE html>\n", element("html", head, body, lang="en"), "\n"])


def _plots(problem: Problem, found: Result | Shield) -> Iterator[Markup]:
    if not isinstance(found, Result) or (objective := problem.objective) is None:
        return
    what = objective.noun if objective.event else f"expected {objective.noun}"
    if found.iterations:
        yield plots.bounds_plot(found.iterations, what)
    if found.iterations and problem.probabilities:
        yield plots.violations_plot(
            found.iterations, min(1.0, sum(float(one.bound.value) for one in problem.probabilities))
        )
    value = summary.attained(found, objective) if found.true_cost is None else found.true_cost
    for number, (constraint, own) in enumerate(zip(problem.constraints, found.constraints, strict=True)):
        if front := pareto_front(problem, number):
            # The plots show risks, where a text may speak of their complements.
            point = None if own.value is None else (constraint.as_written(own.value), value)
            yield plots.trade_off_plot(front, point, problem, number)


def _maps(found: Result | Shield, axes: list[str]) -> Iterator[Markup]:
    for holder in (found.scheduler, found.shield) if isinstance(found, Result) else (found,):
        if holder is not None and ((table := table_of(holder)).phase == START).any():
            yield maps.shield_map(table, axes) if table.permissive else maps.scheduler_map(table, axes)


def _deployments(result: Result) -> Markup:
    heading = element("tr", *(element("th", name) for name in summary.COLUMNS))
    rows = (element("tr", *(element("td", cell) for cell in row)) for row in summary.rows(result.iterations))
    return element(
        "section", element("h2", "Deployments"), element("table", heading, *rows), id="deployments"
    )
