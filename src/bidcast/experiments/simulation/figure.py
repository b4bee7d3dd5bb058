"""The figure of a simulation: queues, bids and bills over time, beside those of the baseline."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bidcast.experiments.figures import new_figure
from bidcast.experiments.simulation.runs import Moment
from bidcast.experiments.simulation.scenario import Scenario
from bidcast.model.amounts import UNIT
from bidcast.model.errors import InputError, whole_number

_LABELS = ("prefetch queue (rounds)", "bid", "bill so far")
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")  # for any eyes
_BACKGROUND = {"color": "#CFCFCF", "linewidth": 0.6, "zorder": 1.9}
_STALLED, _OTHERS = "stalled", "other viewers"


def highlighted(given: int | Iterable[int] | None, viewers: int) -> list[int]:
    """The viewers to draw in colour, from 1. All the curves in colour could not be told apart."""
    if given is None:
        return sorted({1, (viewers + 1) // 2, viewers})
    listed = given if isinstance(given, Iterable) else [given]
    chosen = sorted({whole_number(one, "a viewer to highlight", 1, viewers) for one in listed})
    if len(chosen) > len(_COLOURS):
        raise InputError(f"a figure can highlight up to {len(_COLOURS)} viewers")
    return chosen


def draw(
    scenario: Scenario, runs: Mapping[str, Sequence[Sequence[Moment]]], highlight: Sequence[int]
) -> Any:
    """A column for each mechanism's run, and in it a curve for each viewer."""
    figure, panels = new_figure(3, len(runs), height=7, sharex=True, sharey="row")
    figure.set_figwidth(max(figure.get_figwidth(), 3.5 * len(runs)))
    styles = {
        viewer: {"color": colour, "linewidth": 1.3, "label": f"viewer {viewer}"}
        for viewer, colour in zip(highlight, _COLOURS, strict=False)
    }
    for place, (name, moments) in enumerate(runs.items()):
        column = panels[place :: len(runs)]
        column[0].set_title(name, parse_math=False)
        for viewer, own in enumerate(zip(*moments, strict=True), 1):
            _draw_viewer(column, own, styles.get(viewer, {**_BACKGROUND, "label": _OTHERS}))
        column[-1].set(xlabel="round", xlim=(0, scenario.rounds))
    for panel, label in zip(panels[:: len(runs)], _LABELS, strict=True):
        panel.set_ylabel(label)
    figure.align_ylabels()
    figure.suptitle(f"One run of {scenario}", fontsize="medium")
    lines = {line.get_label(): line for panel in panels for line in panel.lines}
    labels = [*(f"viewer {viewer}" for viewer in highlight), _OTHERS, _STALLED]
    handles = [lines[label] for label in labels if label in lines]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _draw_viewer(panels: Sequence[Any], moments: Sequence[Moment], style: dict[str, Any]) -> None:
    queues, bids, bills = panels
    queues.plot([moment.queue if moment.watching else math.nan for moment in moments], **style)
    amounts = [math.nan if moment.bid is None else moment.bid / UNIT for moment in moments]
    bids.plot(amounts, marker=".", markersize=2 * style["linewidth"], **style)  # for a lone bid
    bills.plot([moment.bill / UNIT for moment in moments], **style)
    if stalled := [round for round, moment in enumerate(moments) if moment.stalled]:
        queues.plot(stalled, [0] * len(stalled), "kx", markersize=4, label=_STALLED)
