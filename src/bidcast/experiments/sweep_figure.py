"""A sweep's figure: any measure against size or against another, alone or as paired differences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

from bidcast.experiments.estimates import Estimate, estimate
from bidcast.experiments.figures import (
    GREY,
    NOTE,
    add_columns,
    add_curve,
    add_legend,
    new_figure,
    styles_of,
)
from bidcast.experiments.runner import Experiment, Series
from bidcast.experiments.sweeps import describe, samples_of, unit_of
from bidcast.experiments.trials import Measures
from bidcast.mechanisms import CODES, find
from bidcast.model.errors import InputError, quote, suggest
from bidcast.model.phrases import count
from bidcast.runtime.extras import require

_PRICED = ("revenue", "profit")
_LABELS = {"served": "clients served", "uncoded_value": "value if uncoded"}
_MOST_PANELS = 60
_CROWD = 8  # with more mechanisms, panels take the whole width, and lines step back
# The curves at one size spread over this much of the way to the next: for each, and at most.
_SHIFT, _WIDEST_SPREAD = 0.04, 0.7
_SMALLEST_MARKER, _MARKER_STEP = 5, 4  # points


@dataclass(frozen=True, kw_only=True)
class View:
    """What a figure shows. ``Sweep.figure`` describes the fields."""

    measure: str = "welfare"
    against: str | None = None
    baseline: str | None = None
    totals: bool = False

    def checked(self, experiment: Experiment) -> "View":
        """With the baseline's full name. It needs only the plan, so can come before the work."""
        for measure in (self.measure,) if self.against is None else (self.measure, self.against):
            if measure not in Measures._fields:
                known = suggest(measure, Measures._fields)
                raise InputError(f"unknown measure {quote(measure)}; {known}")
            if measure in _PRICED and not experiment.options.payments:
                raise InputError(f"the {measure} needs the prices; sweep with --payments")
        if len(_panels(experiment, self)) > _MOST_PANELS:
            raise InputError(f"a figure has at most {_MOST_PANELS} panels; sweep fewer settings")
        names, baseline = experiment.plan[0].mechanisms, self.baseline
        if baseline is None:
            return self
        if baseline in list(CODES):
            baseline = find(baseline).name
        if baseline not in names:
            known = suggest(baseline, names)
            raise InputError(f"the baseline {quote(baseline)} is not in the sweep; {known}")
        if len(names) == 1:
            raise InputError("a baseline needs another mechanism to compare with it")
        return replace(self, baseline=baseline)

    def label(self, measure: str) -> str:
        name = _LABELS.get(measure, measure) + ("" if self.totals else " / clients")
        return name if self.baseline is None else f"difference in {name}"


def sweep_figure(experiment: Experiment, view: View) -> Any:
    # A dollar sign in a user's name must start no formula.
    with require("matplotlib", "drawing figures").rc_context({"text.parse_math": False}):
        return _Drawing(experiment, view.checked(experiment)).figure()


def _panels(experiment: Experiment, view: View) -> list[tuple[str, list[Series]]]:
    """Each panel's title and series: one for each workload, or against a measure for each size."""

    def title(series: Series) -> str:
        size = f", {count(series.setting.clients, 'client')}" if view.against else ""
        return describe(series.setting) + size

    return [(name, list(alike)) for name, alike in groupby(experiment.plan, title)]


class _Drawing:
    """One view of a finished experiment."""

    def __init__(self, experiment: Experiment, view: View) -> None:
        self._experiment, self._view = experiment, view
        everyone = experiment.plan[0].mechanisms
        self._styles = styles_of(everyone)
        self._names = [name for name in everyone if name != view.baseline]

    def figure(self) -> Any:
        view, contents = self._view, _panels(self._experiment, self._view)
        columns = 3 if view.against and len(contents) % 3 == 0 else min(len(contents), 2)
        if len(self._names) > _CROWD and not view.against:
            columns = 1
        rows = -(-len(contents) // columns)
        figure, panels = new_figure(rows, columns, height=1.2 + 3.4 * rows)
        for (title, plan), panel in zip(contents, panels, strict=False):
            if view.against:
                self._against_measure(panel, plan[0], view.against)
            elif view.baseline:
                self._differences(panel, plan)
            else:
                self._against_size(panel, plan)
            if view.baseline or view.measure == "profit":
                panel.axhline(0, color=GREY, linewidth=0.8, zorder=1)
            panel.set(title=title, ylabel=view.label(view.measure))
        for spare in panels[len(contents) :]:
            spare.remove()
        figure.suptitle(self._caption(), fontsize="small", color=NOTE, wrap=True)
        add_legend(figure, panels[0])
        return figure

    def _point(self, series: Series, mechanism: str, measure: str) -> Estimate:
        def samples(name: str) -> list[int]:
            return samples_of(self._experiment.measures(series, name), measure)

        values = samples(mechanism)
        if self._view.baseline:  # if either has no samples, neither has the difference
            pairs = zip(values, samples(self._view.baseline), strict=False)
            values = [own - baseline for own, baseline in pairs]
        clients = 1 if self._view.totals else series.setting.clients
        return estimate(values, unit_of(measure) * clients)

    def _against_size(self, panel: Any, plan: Sequence[Series]) -> None:
        sizes = [series.setting.clients for series in plan]
        logarithmic = sizes[-1] >= 10 * sizes[0]
        places = [math.log(size) if logarithmic else size for size in sizes]
        gap = min((right - left for left, right in pairwise(places)), default=1)
        step = gap * min(_SHIFT, _WIDEST_SPREAD / len(self._names))
        for number, name in enumerate(self._names):
            shifted = [place + step * (number - (len(self._names) - 1) / 2) for place in places]
            if logarithmic:
                shifted = list(map(math.exp, shifted))
            points = [self._point(series, name, self._view.measure) for series in plan]
            add_curve(panel, shifted, points, name, self._styles[name])
        if len(self._names) > _CROWD:
            for curve in panel.containers:
                curve.lines[0].set_linewidth(0.5)
        if len(sizes) == 1:
            margin = step * (len(self._names) + 1) / 2
            panel.set_xlim(sizes[0] - margin, sizes[0] + margin)
        if logarithmic:
            panel.set_xscale("log")
            panel.minorticks_off()
        ticks = sizes[:: -(-len(sizes) // 8)]
        panel.set_xticks(ticks, [f"{size:,}" for size in ticks])
        panel.set_xlabel("clients")

    def _differences(self, panel: Any, plan: Sequence[Series]) -> None:
        """Bars side by side, since differences from one mechanism often coincide."""
        width = 0.8 / len(self._names)
        for number, name in enumerate(self._names):
            shift = width * (number - (len(self._names) - 1) / 2)
            places = [place + shift for place in range(len(plan))]
            points = [self._point(series, name, self._view.measure) for series in plan]
            add_columns(panel, places, width, points, name, self._styles[name])
        ticks = range(0, len(plan), -(-len(plan) // 8))
        panel.set_xticks(ticks, [f"{plan[tick].setting.clients:,}" for tick in ticks])
        panel.set_xlabel("clients")
        panel.use_sticky_edges = False

    def _against_measure(self, panel: Any, series: Series, against: str) -> None:
        """A marker that would hide earlier ones is drawn larger, around them."""
        points = {
            name: (
                self._point(series, name, against),
                self._point(series, name, self._view.measure),
            )
            for name in self._names
        }
        known = [(x.mean, y.mean) for x, y in points.values() if not math.isnan(x.mean + y.mean)]
        near = [(max(means) - min(means)) / 100 for means in zip(*known, strict=True)]
        drawn: list[tuple[float, float]] = []
        for name, (x, y) in points.items():
            beneath = sum(
                abs(x.mean - left) <= near[0] and abs(y.mean - up) <= near[1] for left, up in drawn
            )
            if not math.isnan(x.mean + y.mean):
                drawn.append((x.mean, y.mean))
            colour, marker = self._styles[name]
            panel.plot([], [], label=name, linestyle="none", color=colour, marker=marker)  # the key
            panel.errorbar(
                [x.mean],
                [y.mean],
                yerr=[y.margin],
                xerr=[x.margin],
                color=colour,
                marker=marker,
                markersize=_SMALLEST_MARKER + _MARKER_STEP * beneath,
                fillstyle="none" if beneath else "full",
                elinewidth=0.7,
            )
        if self._view.baseline or against == "profit":
            panel.axvline(0, color=GREY, linewidth=0.8, zorder=1)
        panel.grid(axis="x", color="#E8E8E8")
        panel.locator_params(axis="x", nbins=5)
        panel.set_xlabel(self._view.label(against))

    def _caption(self) -> str:
        runs = sorted({series.runs for series in self._experiment.plan})
        number = f"{runs[0]:,} to " * (len(runs) > 1) + count(runs[-1], "instance")
        sentences = [
            f"Means of {number}" + ", with 95% confidence intervals" * (runs[-1] > 1) + "."
        ]
        if self._view.baseline:
            sentences.append(
                f"Each is a mechanism less {self._view.baseline}, on the same instances."
            )
        if len(self._names) > 1 and not (self._view.against or self._view.baseline):
            sentences.append("Curves are shifted sideways to stay apart.")
        if self._experiment.failures:
            sentences.append("A point is left out where a limit stopped an auction.")
        return " ".join(sentences)
