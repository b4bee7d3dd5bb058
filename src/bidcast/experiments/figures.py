"""The reproduction's figures, and the look that a sweep's shares. Whiskers are 95% intervals."""

import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

from bidcast.experiments import paper
from bidcast.experiments.estimates import Estimate
from bidcast.experiments.paper import HELD, SIZES, Reproduction
from bidcast.model.amounts import UNIT
from bidcast.model.errors import InputError, quote, suggest
from bidcast.runtime.extras import require
from bidcast.runtime.files import write_file

FORMATS = ("png", "svg", "pdf")

GREY, NOTE = "#8C8C8C", "#555555"
# A colour means one mechanism. The first seven stay apart for colour-blind readers.
_COLOURS = (
    *("#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#0072B2", "#000000", "#D55E00"),
    *("#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#661100", "#117733", "#EE6677"),
    *("#6699CC", "#DDCC77", "#7F3C8D", "#80BA5A", "#A5AA99", "#F97B72", "#4B4B8F", "#008695"),
)
_MARKERS = "os^DvPX<"  # these tell curves apart in print, and where they lie on each other
_LABEL_WIDTH = 60


class Style(NamedTuple):
    """How one mechanism is drawn, in every figure."""

    colour: str
    marker: str


def styles_of(mechanisms: Iterable[str]) -> dict[str, Style]:
    """A look for each of these names. The paper's mechanisms have the same in every figure."""
    names = dict.fromkeys([*paper.MECHANISMS, *mechanisms])
    return dict(zip(names, map(Style, cycle(_COLOURS), cycle(_MARKERS)), strict=False))


_PAPER = styles_of(())


def check_format(format: str, otherwise: str = "") -> None:
    """Refuse, before the work, figures that could not be drawn after it."""
    if format not in FORMATS:
        raise InputError(f"unknown figure format {quote(format)}; {suggest(format, FORMATS)}")
    try:
        require("matplotlib", "drawing figures")
    except InputError as error:
        raise InputError(f"{error}{otherwise}") from None


def save(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:], dpi=130, facecolor="white")
    write_file(path, picture.getvalue())


def welfare(results: Reproduction) -> Any:
    """Curves for the paper's three and the optimum. They lie close, so the gaps follow as bars."""
    figure, panels = new_figure(2, 2, height=7, sharex=True)
    curves = [*paper.PAPERS_OWN, paper.OPTIMUM]
    others = [name for name in paper.MECHANISMS if name != paper.OPTIMUM]
    width = 0.8 * (SIZES[1] - SIZES[0]) / len(others)
    for held, above, below in zip(HELD, panels[:2], panels[2:], strict=True):
        for place, name in enumerate(curves):
            shifted = [size + 0.45 * (place - (len(curves) - 1) / 2) for size in SIZES]
            points = [results.welfare(held, size, name) for size in SIZES]
            add_curve(above, shifted, points, name, _PAPER[name])
        above.set(title=f"{held} held chunks", ylabel="welfare")
        above.legend(frameon=False, loc="upper left")
        for place, name in enumerate(others):
            shifted = [size + width * (place - (len(others) - 1) / 2) for size in SIZES]
            gaps = [results.shortfall(held, size, name) for size in SIZES]
            add_columns(below, shifted, width, gaps, name, _PAPER[name])
        below.set(xlabel="clients", ylabel=f"welfare short of {paper.OPTIMUM}", xticks=SIZES)
        below.set_ylim(bottom=0)
    figure.suptitle(
        "Means with 95% confidence intervals. Curves are shifted sideways to stay apart. "
        "The bars compare on the same instances; lower is better.",
        fontsize="small",
        color=NOTE,
    )
    add_legend(figure, panels[2])
    return figure


def valuation(results: Reproduction) -> Any:
    names = ("cycles/greedy", "cycles/sqrt", "mixed/greedy")
    figure, panels = new_figure(2, 3, height=6, sharey="row")
    for panel, (held, name) in zip(panels, [(h, n) for h in HELD for n in names], strict=True):
        coded, uncoded = zip(*(results.values(held, size, name) for size in SIZES), strict=True)
        add_curve(panel, SIZES, coded, name, _PAPER[name])
        add_curve(panel, SIZES, uncoded, "uncoded, as many sent", Style(GREY, "x"))
        panel.set(title=f"{held} held chunks", xticks=SIZES, ylim=(0, None), autoscaley_on=True)
        panel.legend(frameon=False, loc="lower right")
    figure.supxlabel("clients", fontsize="medium")
    figure.supylabel("total valuation of the served clients", fontsize="medium")
    return figure


def table2(results: Reproduction) -> Any:
    figure, panels = new_figure(1, 2, height=4, sharey=True)
    for held, panel in zip(HELD, panels, strict=True):
        panel.axhline(0, color=GREY, linewidth=0.8)
        ours = [results.difference(held, size) for size in SIZES]
        add_curve(panel, SIZES, ours, "bidcast", Style(_COLOURS[len(_PAPER)], "o"))
        panel.plot(
            SIZES,
            list(paper.PUBLISHED[held].values()),
            "x",
            color=NOTE,
            label="the paper's Table II",
        )
        panel.set(title=f"{held} held chunks", xlabel="clients", xticks=SIZES)
    panels[0].set_ylabel("welfare of cycles/sqrt minus pairs/vcg")
    add_legend(figure, panels[0])
    return figure


def overview(results: Reproduction) -> Any:
    """What coding saves when everyone must be served, and what it earns in an auction."""
    clients = paper.AUCTION.clients
    # With every bid at the cost, welfare counts the transmissions saved.
    sent = [
        results.mean(paper.TRANSFER, name, lambda run: clients * UNIT - run.welfare)
        for name in paper.OVERVIEW
    ]
    earned = [results.mean(paper.AUCTION, name, lambda run: run.welfare) for name in paper.OVERVIEW]
    figure, (left, right) = new_figure(1, 2, height=3.6, sharey=True)
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.12)
    _bars(left, [Estimate(clients, 0), *sent], "Transmissions to serve everyone (fewer is better)")
    # No uniform bid reaches the cost, so nothing is worth sending uncoded.
    _bars(right, [Estimate(0, 0), *earned], "Welfare of a truthful auction (more is better)")
    labels = ["no coding", *(f"{name} (paper)" for name in paper.OVERVIEW[:-1])]
    left.set_yticks(range(4), [*labels, f"{paper.OVERVIEW[-1]} (default)"])
    left.invert_yaxis()
    traffic = sent[-1].mean / min(point.mean for point in sent[:-1]) - 1
    gain = earned[-1].mean / max(point.mean for point in earned[:-1]) - 1
    figure.suptitle(
        f"The default against the paper's better scheme: {traffic:+.0%} transmissions, "
        f"{gain:+.0%} welfare",
        fontsize="large",
        fontweight="bold",
    )
    figure.supxlabel(
        f"{clients} simulated radio clients that overhear their neighbours. On the right, each "
        "values its chunk below the cost of sending it.\n"
        f"Means of {results.runs[paper.AUCTION]} instances, with 95% confidence intervals.",
        fontsize="small",
        color=NOTE,
    )
    return figure


REPRODUCTION: dict[str, Callable[[Reproduction], Any]] = {
    draw.__name__: draw for draw in (welfare, valuation, table2, overview)
}


def new_figure(rows: int, columns: int, *, height: float, **sharing: Any) -> tuple[Any, list[Any]]:
    # Without pyplot, no window system is needed and no global state is touched.
    figure = require("matplotlib.figure", "drawing figures").Figure(
        (10, height), layout="constrained"
    )
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="#E8E8E8")
    return figure, panels


def add_curve(
    panel: Any, sizes: Sequence[float], points: Sequence[Estimate], label: str, style: Style
) -> None:
    means, margins = [point.mean for point in points], [point.margin for point in points]
    panel.errorbar(
        sizes,
        means,
        margins,
        marker=style.marker,
        color=style.colour,
        label=label,
        markersize=4,
        elinewidth=0.7,
        capsize=2,
    )


def add_columns(
    panel: Any,
    places: Sequence[float],
    width: float,
    points: Sequence[Estimate],
    label: str,
    style: Style,
) -> None:
    panel.bar(
        places,
        [point.mean for point in points],
        width,
        yerr=[point.margin for point in points],
        label=label,
        color=style.colour,
        edgecolor="white",
        linewidth=0.5,
        error_kw={"elinewidth": 1.0, "ecolor": "black", "capsize": 2},
    )
    panel.set_axisbelow(True)


def _bars(panel: Any, points: Sequence[Estimate], title: str) -> None:
    means, margins = [point.mean for point in points], [point.margin for point in points]
    colours = [GREY, *(_PAPER[name].colour for name in paper.OVERVIEW)]
    panel.barh(range(len(points)), means, 0.7, xerr=margins, color=colours, ecolor="#333333")
    for place, point in enumerate(points):
        end = point.mean + (point.margin if point.margin > 0 else 0)
        panel.text(end, place, f"  {point.mean:.1f}", va="center", fontweight="bold")
    panel.set_title(title, loc="left", fontsize="medium")
    panel.set(xticks=[], xlim=(0, 1.15 * max(means)))
    panel.grid(visible=False)
    panel.tick_params(left=False)
    panel.spines["bottom"].set_visible(False)


def add_legend(figure: Any, panel: Any) -> None:
    """Under the panels, in as many columns as fit. The figure grows by what further rows take."""
    handles, labels = panel.get_legend_handles_labels()
    labels = [textwrap.fill(label, _LABEL_WIDTH) for label in labels]
    for rows in range(1, len(labels) + 1):
        legend = figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=-(-len(labels) // rows),
            frameon=False,
        )
        extent = legend.get_window_extent()
        if extent.width <= 0.98 * figure.bbox.width or rows == len(labels):
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi * (1 - 1 / rows))
