"""A sweep's figure shows the numbers of its runs, and hides none of them."""

from statistics import mean, stdev

import pytest
from support.checking import LONE_PAIR

from bidcast import InputError, solve, sweep
from bidcast.cli.sweep import command

NAMES = ["mixed/greedy", "pairs/greedy", "pairs/cost-share"]


@pytest.fixture(scope="module")
def result():
    return sweep(NAMES, "crowded", clients=[4, 6], runs=5, payments=True)


def column(result, mechanism, clients, measure):
    return [
        float(row[measure])
        for row in result.runs
        if (f"{row['code']}/{row['rule']}", row["clients"]) == (mechanism, clients)
    ]


def test_profit_is_the_revenue_less_the_cost(result):
    assert all(row["profit"] == row["revenue"] - row["transmissions"] for row in result.runs)
    assert any(row["profit"] < 0 for row in result.runs)
    assert str(result).split("\n")[0].split()[-1] == "profit"
    assert sweep("pairs", instances=LONE_PAIR).runs[0]["profit"] is None


@pytest.mark.parametrize(("measure", "totals"), [("profit", False), ("transmissions", True)])
def test_curves_show_any_measure_and_stay_apart(result, measure, totals):
    (panel,) = result.figure(measure, totals=totals).axes
    curves = [container.lines[0] for container in panel.containers]
    for name, curve in zip(NAMES, curves, strict=True):
        means = [mean(column(result, name, n, measure)) / (1 if totals else n) for n in (4, 6)]
        assert list(curve.get_ydata()) == pytest.approx(means)
    assert len({curve.get_xdata()[0] for curve in curves}) == len(NAMES)
    assert panel.get_ylabel() == measure + " / clients" * (not totals)


def test_one_measure_against_another_has_a_panel_for_each_size(result):
    panels = result.figure("profit", against="welfare", totals=True).axes
    for clients, panel in zip((4, 6), panels, strict=True):
        for name, point in zip(NAMES, panel.containers, strict=True):
            means = [mean(column(result, name, clients, m)) for m in ("welfare", "profit")]
            assert list(point.lines[0].get_xydata()[0]) == pytest.approx(means)


def test_differences_are_paired(result):
    (panel,) = result.figure(baseline="mixed", totals=True).axes
    whiskers, bars = panel.containers[:2]
    own, baseline = (column(result, name, 6, "welfare") for name in (NAMES[1], NAMES[0]))
    differences = [a - b for a, b in zip(own, baseline, strict=True)]
    assert bars[1].get_height() == pytest.approx(mean(differences))
    (_, low), (_, high) = whiskers.lines[2][0].get_segments()[1]
    assert high - low == pytest.approx(2 * 1.96 * stdev(differences) / 5**0.5)
    assert high > low


def test_a_long_legend_fits_and_equal_points_show_around_each_other():
    def copy(number):
        def function(instance):
            return solve(instance)

        function.__name__ = f"the_default_mechanism_under_the_name_{number}"
        return function

    figure = sweep([copy(n) for n in range(14)], instances=LONE_PAIR).figure(against="served")
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.width
    assert 0 <= legend.y0 < legend.y1 <= figure.axes[0].get_tightbbox().y0
    assert len({point.lines[0].get_markersize() for point in figure.axes[0].containers}) == 14


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"measure": "welfar"}, "did you mean 'welfare'"),
        ({"against": "profit"}, "--payments"),
        ({"baseline": "pairs/vcg"}, "not in the sweep"),
        ({"baseline": "mixed/greedy"}, "another mechanism"),
        ({"workloads": ["bundles"]}, "cannot price a bundle.*use mixed/lp"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_work(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        command(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_command_sweeps_bundles_and_draws_the_chosen_measure(tmp_path):
    options = {"workloads": ["bundles"], "clients": ["3"], "wants": ["2,3"], "runs": 2, "jobs": 1}
    command(tmp_path, mechanisms=["pairs/lp"], measure="served", **options)
    header, *rows = (tmp_path / "summary.csv").read_text().splitlines()
    wants = header.split(",").index("wants")
    assert [row.split(",")[wants] for row in rows] == ["2", "3"]
    assert (tmp_path / "summary.png").stat().st_size
