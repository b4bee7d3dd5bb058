"""The result of ``simulate``: means over its runs, and paired differences."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import sub
from typing import Any

from bidcast.experiments.estimates import Estimate, estimate
from bidcast.experiments.simulation.runs import RunTotals, ViewerTotals
from bidcast.formats.spreadsheets import spreadsheet_csv
from bidcast.model.amounts import UNIT, to_decimal
from bidcast.model.errors import InputError, quote
from bidcast.model.text import table
from bidcast.model.text_result import TextResult, plain

BASELINE = "uncoded"
TABLES = ("summary", "differences", "viewers", "runs")

Row = Mapping[str, Any]
Samples = Mapping[str, Sequence[RunTotals]]  # by mechanism, and in the order of the seeds
Draw = Callable[[int | Iterable[int] | None], Any]  # from the viewers to highlight to a figure

_MEASURES = ("transmissions", "welfare", "revenue", "stalls", "stalled", "segments")
_AMOUNTS = ("welfare", "revenue", "bill")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Simulation(TextResult):
    """What ``simulate`` measured. It prints as the command does, with 95% confidence intervals.

    A mean is a float, such as ``bill``, with its standard error beside it, as ``bill_stderr``.
    After a single run that is NaN.

    Attributes:
        summary: For each mechanism, and last for ``uncoded``, the mean ``transmissions``,
            ``welfare`` and ``revenue``, and the viewers' measures added up.
        differences: The same for each mechanism minus ``uncoded``, paired on the same seeds.
        viewers: For each mechanism and ``viewer``, from 1, the mean ``bill``, number of ``stalls``,
            rounds ``stalled``, and ``segments`` received.
        runs: The measures of ``summary`` for each mechanism and ``run``, with exact amounts.
    """

    summary: tuple[Row, ...]
    differences: tuple[Row, ...]
    viewers: tuple[Row, ...]
    runs: tuple[Row, ...]
    _title: str
    _seed: int
    _samples: Samples
    _draw: Draw | None

    def minus(self, other: "Simulation") -> "Simulation":
        """Compare with another simulation run by run, so that the luck that both share cancels.

        Args:
            other: One with the same seed, mechanisms, and numbers of runs and viewers. It may
                differ in anything else, such as a policy or the pricing.

        Returns:
            A simulation in which each measure is this one's minus the other's. It has no figure.

        Raises:
            InputError: The two cannot be paired.
        """
        if not isinstance(other, Simulation):
            raise InputError(f"minus needs another Simulation, not {quote(other)}")
        if self._pairing != other._pairing:
            raise InputError(
                "only simulations with the same seed, mechanisms, runs and viewers can be paired"
            )
        samples = {
            name: _paired(runs, other._samples[name]) for name, runs in self._samples.items()
        }
        return summarised(samples, title=f"Differences from: {other._title}", seed=self._seed)

    def figure(self, highlight: int | Iterable[int] | None = None) -> Any:
        """Draw every viewer's queue, bid and bill through the first run.

        Args:
            highlight: Up to six viewers to draw in colour; by default the first, middle and last.

        Returns:
            A Matplotlib figure, with a column for each mechanism.

        Raises:
            InputError: Matplotlib is not installed, there is no such viewer, or this is a
                difference of two simulations.
        """
        if self._draw is None:
            raise InputError("a difference of two simulations has no figure; draw each of them")
        return self._draw(highlight)

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, for ``json.dumps``. What the runs cannot tell is ``None``."""
        return {name: plain([_without_nan(row) for row in rows]) for name, rows in _tables(self)}

    @property
    def _pairing(self) -> tuple[object, ...]:
        baseline = self._samples[BASELINE]
        return self._seed, set(self._samples), len(baseline), len(baseline[0].viewers)

    def _lines(self) -> Iterator[str]:
        runs = len(self._samples[BASELINE])
        yield f"{self._title}."
        if runs == 1:
            yield "One run; more --runs give means with intervals."
        else:
            yield f"Means of {runs:,} runs, with 95% intervals."
        gaps = [
            {**row, "mechanism": f"{row['mechanism']} - {BASELINE}"} for row in self.differences
        ]
        yield ""
        yield from _table([*self.summary, *gaps], ["mechanism"], _MEASURES)
        yield ""
        yield from _table(self.viewers, ["mechanism", "viewer"], ViewerTotals._fields)


def summarised(samples: Samples, *, title: str, seed: int, draw: Draw | None = None) -> Simulation:
    """The means of the runs of some mechanisms, among them the baseline."""
    return Simulation(
        summary=tuple(
            {"mechanism": name, **_means(map(_measures, runs))} for name, runs in samples.items()
        ),
        differences=tuple(
            {"mechanism": name, **_means(map(_measures, _paired(runs, samples[BASELINE])))}
            for name, runs in samples.items()
            if name != BASELINE
        ),
        viewers=tuple(
            {"mechanism": name, "viewer": number, **_means(totals._asdict() for totals in own)}
            for name, runs in samples.items()
            for number, own in enumerate(zip(*(run.viewers for run in runs), strict=True), 1)
        ),
        runs=tuple(
            {"mechanism": name, "run": number, **_exact(_measures(run))}
            for name, runs in samples.items()
            for number, run in enumerate(runs, 1)
        ),
        _title=title,
        _seed=seed,
        _samples=samples,
        _draw=draw,
    )


def csv_files(simulation: Simulation) -> dict[str, str]:
    """The text of a CSV file for each of its tables, by the file's name."""
    header = ",".join(simulation.summary[0])  # of a table without rows: that of differences
    return {
        f"{name}.csv": spreadsheet_csv(
            ",".join(rows[0]) if rows else header, (_without_nan(row).values() for row in rows)
        )
        for name, rows in _tables(simulation)
    }


def _tables(simulation: Simulation) -> Iterator[tuple[str, Sequence[Row]]]:
    return ((name, getattr(simulation, name)) for name in TABLES)


def _measures(run: RunTotals) -> dict[str, int]:
    together = ViewerTotals(*map(sum, zip(*run.viewers, strict=True)))
    return {
        "transmissions": run.transmissions,
        "welfare": run.welfare,
        "revenue": together.bill,
        "stalls": together.stalls,
        "stalled": together.stalled,
        "segments": together.segments,
    }


def _paired(runs: Sequence[RunTotals], others: Sequence[RunTotals]) -> list[RunTotals]:
    """Each run minus the other one of its seed."""
    return [
        RunTotals(
            transmissions=run.transmissions - other.transmissions,
            welfare=run.welfare - other.welfare,
            viewers=tuple(
                ViewerTotals._make(map(sub, ours, theirs))
                for ours, theirs in zip(run.viewers, other.viewers, strict=True)
            ),
        )
        for run, other in zip(runs, others, strict=True)
    ]


def _means(runs: Iterable[Mapping[str, int]]) -> dict[str, float]:
    samples, row = list(runs), {}
    for name in samples[0]:
        unit = UNIT if name in _AMOUNTS else 1
        row[name], row[f"{name}_stderr"] = estimate((run[name] for run in samples), unit)
    return row


def _exact(measures: Mapping[str, int]) -> dict[str, object]:
    return {name: to_decimal(n) if name in _AMOUNTS else n for name, n in measures.items()}


def _without_nan(row: Row) -> dict[str, Any]:
    return {
        key: None if isinstance(value, float) and math.isnan(value) else value
        for key, value in row.items()
    }


def _table(rows: Sequence[Row], keys: Sequence[str], measures: Sequence[str]) -> list[str]:
    cells = [
        [*(row[key] for key in keys), *(_interval(row, measure) for measure in measures)]
        for row in rows
    ]
    align = "<" + ">" * (len(keys) + len(measures) - 1)
    return table([*keys, *measures], cells, align).split("\n")


def _interval(row: Row, measure: str) -> str:
    point = Estimate(row[measure], row[f"{measure}_stderr"])
    if math.isnan(point.stderr):
        return f"{point.mean:z.{2 if measure in _AMOUNTS else 0}f}"
    places = 2 if measure in _AMOUNTS else 1
    return f"{point.mean:z.{places}f} ± {point.margin:.{places}f}"
