"""The page: the verdict, the plots, and the table of deployments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from prism_safe.model.problem import Problem
from prism_safe.report import maps, plots, ranges, summary
from prism_safe.report.findings import ResultFields
from prism_safe.report.front import pareto_front
from prism_safe.report.grid import Grid, chosen_axes
from prism_safe.report.markup import Markup, element
from prism_safe.report.monitors import monitor_figures
from prism_safe.report.style import PAGE, PARTS, SCOPE
from prism_safe.shields.phases import START
from prism_safe.shields.table import Table
from prism_safe.support.errors import Error
from prism_safe.support.files import File, as_path, check_outputs, write_atomically


@dataclass(frozen=True)
class Page:
    """The report on a result, or on a shield alone. The `verdict` is its sentences from `summary`."""

    problem: Problem
    verdict: list[str]
    shield: Table | None
    result: ResultFields | None = None
    narrowed: Sequence[ranges.Narrowed] = ()

    def write(self, path: File, plot: str | None) -> None:
        """Write the whole page to a file. `plot` names the variables of the maps."""
        if as_path(path).suffix.lower() not in (".html", ".htm"):
            raise Error(f"{path}: the report is a web page; give a name that ends in .html")
        check_outputs([path])
        parts = self._parts(
            [
                *self._maps(plot),
                *monitor_figures(self.problem),
                *self._learning(),
                *self._ranges(),
                *self._trade_offs(),
            ]
        )
        title = summary.title(self.problem)
        body = element("body", element("h1", title), *parts, *self._deployments(), class_=SCOPE)
        head = element("head", PAGE, PARTS, element("title", title))
        write_atomically(path, ["<!DOCTYPE html>\n", element("html", head, body, lang="en"), "\n"])

    def for_notebook(self) -> str:
        """Return the page without what takes time to compute or room to show."""
        parts = self._parts(
            [*self._maps(None), *monitor_figures(self.problem), *self._learning(), *self._ranges()]
        )
        return element("div", PARTS, element("h2", summary.title(self.problem)), *parts, class_=SCOPE)

    def _parts(self, figures: Sequence[Markup]) -> Iterator[Markup]:
        """Yield the model's sizes, the properties, the verdict and the figures."""
        yield element("p", summary.sizes(self.problem))
        for kind, text in summary.properties(self.problem):
            yield element("p", f"{kind.capitalize()}: ", element("code", text))
        yield element("section", *(element("p", line) for line in self.verdict), id="verdict")
        yield element("div", *figures, class_="plots")

    def _learning(self) -> Iterator[Markup]:
        """Yield the plots of the bounds and of the violations, if there were deployments."""
        problem, iterations = self.problem, self.result and self.result.iterations
        if not (iterations and problem.objective):
            return
        yield plots.bounds_plot(iterations, problem)
        if problem.probabilities:
            bound = min(1.0, sum(float(one.bound.value) for one in problem.probabilities))
            yield plots.violations_plot(iterations, bound, problem.safety_confidence)

    def _ranges(self) -> Iterator[Markup]:
        """Yield the figures of the ranges, if observed steps have narrowed them."""
        if self.result and any(row.width is not None for row in self.result.iterations):
            yield plots.widths_plot(self.result.iterations)
        if self.narrowed:
            yield ranges.ranges_figure(self.narrowed)

    def _trade_offs(self) -> Iterator[Markup]:
        """Yield a plot of the Pareto front for each constraint. A front is of one MDP, so with nature there is none."""
        problem, result = self.problem, self.result
        if result is None or problem.objective is None or problem.has_nature:
            return
        value = summary.attained(result, problem.objective) if result.true_cost is None else result.true_cost
        for number, (constraint, own) in enumerate(zip(problem.constraints, result.constraints, strict=True)):
            if front := pareto_front(problem, number):
                # The plots show risks, where a text may speak of their complements.
                point = None if own.value is None else (constraint.as_written(own.value), value)
                yield plots.trade_off_plot(front, point, problem, number)

    def _maps(self, plot: str | None) -> Iterator[Markup]:
        grid = Grid.over(self.problem, chosen_axes(self.problem, plot))
        if self.result and (scheduler := self.result.scheduler) and scheduler.allowed.any():
            yield maps.scheduler_map(scheduler, grid)
        if self.shield and ((self.shield.phase == START) & ~self.shield.opposed).any():
            yield maps.shield_map(self.shield, grid)

    def _deployments(self) -> Iterator[Markup]:
        if not (self.result and self.result.iterations):
            return
        names, *cells = summary.table(self.result.iterations)
        heading = element("tr", *(element("th", name) for name in names))
        rows = (element("tr", *(element("td", cell) for cell in row)) for row in cells)
        table = element("table", heading, *rows)
        yield element("section", element("h2", "Deployments"), table, id="deployments")
