import csv
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from bidcast import InputError
from bidcast.cli.reproduce import command
from bidcast.experiments import figures
from bidcast.experiments.estimates import Estimate

RUNS = 30
# Mean welfare over 4,000 runs of a separately written solver, and the paper's Table II.
REFERENCES = Path(__file__).parent.parent / "cases" / "paper-simulation.csv"


@pytest.fixture(scope="module")
def reproduced(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new" / "results"
    result = cli("reproduce", "--out", folder, "--runs", RUNS, "--jobs", 2)
    assert result.returncode == 0, result.stderr
    return folder, result.stdout


def rows_of(path):
    """Each row's numbers, under its held, clients, code and rule."""
    with path.open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    keys = [key for key in ("held", "clients", "code", "rule") if key in rows[0]]
    return {
        tuple(row[key] for key in keys): {k: float(v) for k, v in row.items() if k not in keys}
        for row in rows
    }


def test_the_files(reproduced):
    folder, _ = reproduced
    lines = (folder / "welfare.csv").read_text().splitlines()
    assert (lines[0], len(lines)) == ("held,clients,code,rule,welfare,stderr", 1 + 2 * 7 * 6)
    for name in ("welfare", "valuation", "table2", "overview"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_colour_means_one_mechanism_and_the_papers_three_have_curves():
    from matplotlib.colors import to_hex

    point = Estimate(1, 0.1)
    results = SimpleNamespace(welfare=lambda *_: point, shortfall=lambda *_: point)
    above, _, below, _ = figures.welfare(results).axes
    curves = {(line.get_label(), to_hex(line[0].get_color())) for line in above.containers}
    columns = (bars for bars in below.containers if hasattr(bars, "patches"))
    drawn = curves | {(bars.get_label(), to_hex(bars[0].get_facecolor())) for bars in columns}
    assert {"pairs/vcg", "cycles/greedy", "cycles/sqrt"} < dict(curves).keys()
    assert len(drawn) == len(dict(drawn)) == len({colour for _, colour in drawn}) == 6


def test_the_tables_agree_with_each_other_and_no_mechanism_beats_its_optimum(reproduced):
    folder, printed = reproduced
    welfare = {key: row["welfare"] for key, row in rows_of(folder / "welfare.csv").items()}
    valuation, table2 = rows_of(folder / "valuation.csv"), rows_of(folder / "table2.csv")
    assert valuation
    assert table2
    for (held, size, code, rule), row in valuation.items():
        mean = welfare[held, size, code, rule]
        assert row["valuation"] - row["transmissions"] == pytest.approx(mean, abs=2e-6)
        assert row["uncoded"] < row["transmissions"] < row["valuation"]
        optimum = welfare[held, size, "mixed" if code == "mixed" else "cycles", "vcg"]
        assert mean <= optimum <= welfare[held, size, "mixed", "vcg"]
    for (held, size), row in table2.items():
        gap = welfare[held, size, "cycles", "sqrt"] - welfare[held, size, "pairs", "vcg"]
        assert row["difference"] == pytest.approx(gap, abs=2e-6)
        line = re.search(rf"^ *{held} +{size} +(\S+) ± (\S+) +(\S+)", printed, re.MULTILINE)
        shown = [gap, 1.96 * row["stderr"], row["paper"]]
        assert list(map(float, line.groups())) == pytest.approx(shown, abs=6e-4)


def test_means_agree_with_a_separate_solvers(reproduced):
    references = rows_of(REFERENCES)
    assert len(references) == 14
    welfare, table2 = (rows_of(reproduced[0] / name) for name in ("welfare.csv", "table2.csv"))
    scores = []
    for cell, reference in references.items():
        assert table2[cell]["paper"] == reference.pop("paper")
        for name, mean in reference.items():
            ours = welfare[*cell, *name.split("/")]
            scores.append((ours["welfare"] - mean) / ours["stderr"])
    assert max(map(abs, scores)) < 4.5
    assert abs(sum(scores) / len(scores)) < 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"runs": 0}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"jobs": 0}, "jobs must be"),
        ({"jobs": 2, "scheduler": "unused://"}, "not both"),
        ({"figure_format": "gif"}, "unknown figure format"),
    ],
)
def test_bad_options_are_refused_before_anything_is_made(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        command(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_an_unwritable_place_is_refused_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "table2.png").mkdir()
    for out, cause in [
        (tmp_path / "file", "is a file"),
        (tmp_path / "file" / "below", "cannot write there"),
        (tmp_path, r"table2\.png: is a folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            command(out)
    assert not (tmp_path / "journal.jsonl").exists()


def test_missing_extras_give_the_install_command(tmp_path, monkeypatch):
    for module in ("matplotlib", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install matplotlib.*--no-figures"):
        command(tmp_path)
    with pytest.raises(InputError, match=r"pip install 'dask\[distributed\]'"):
        command(tmp_path, scheduler="unused://", no_figures=True)
    assert not any(tmp_path.iterdir())
    command(tmp_path, runs=1, jobs=1, no_figures=True)
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".jsonl"}
