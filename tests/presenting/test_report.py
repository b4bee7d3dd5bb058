import html
import math
import re
import shlex

import pytest
from support.browser import evaluate
from support.checking import LONE_PAIR, NAMES, numbered, tied

import bidcast
from bidcast import Client, Instance, solve
from bidcast.mechanisms import MECHANISMS
from bidcast.presenting.explanation import explain
from bidcast.presenting.report import listings
from bidcast.presenting.report.page import report

AWKWARD = ["<b>x</b>", "</script><img src=x>", "\"' onclick='x' &amp; $a$", "<!-- é名"]
AWKWARD_RING = Instance(
    Client(name, {name: 0.9}, [AWKWARD[place - 1]]) for place, name in enumerate(AWKWARD)
)

HELPERS = """
const all = (selector) => [...document.querySelectorAll(selector)];
const visible = () => all("#clients tbody tr").filter((row) => row.offsetHeight);
const names = () => visible().map((row) => row.cells[0].textContent);
const search = (text) => {
  const box = document.querySelector("#clients input");
  box.value = text;
  box.dispatchEvent(new Event("input"));
  return names();
};
"""


def page_of(instance, *mechanism, time_limit=None, **options):
    return report(instance, solve(instance, *mechanism, **options), time_limit=time_limit)


def test_names_stay_text_in_the_browser(tmp_path):
    outcome = solve(AWKWARD_RING)
    page = report(AWKWARD_RING, outcome, time_limit=None)
    page = page.replace("</main>", f"{outcome._repr_html_()}</main>")
    script = """return {
      names: names(), injected: all("b, img, [onclick]").length,
      notebook: all(".tex2jax_ignore td").map((cell) => cell.textContent),
      text: visible()[0].innerText, cycle: [all(".band.cycle").length, all(".uses").length],
      requests: performance.getEntriesByType("resource").length,
    };"""
    seen = evaluate(page, HELPERS + script, tmp_path)
    assert seen["names"] == AWKWARD
    assert set(AWKWARD) <= set(seen["notebook"])
    assert (seen["injected"], seen["requests"], seen["cycle"]) == (0, 0, [1, 4])
    for sentence in explain(AWKWARD_RING, outcome, AWKWARD[0]).sentences:
        assert sentence in seen["text"]


def test_an_arrow_ends_at_the_holder_as_in_the_paper_and_in_import():
    page = page_of(Instance([Client("holder", {"x": 1}, ["y"]), Client("other", {"y": 1}, [])]))
    (curve,) = re.findall(r'd="M\S+ \S+Q\S+ \S+ (\S+) ([^M]+)M', page)
    dots = re.findall(r'<title>(\w+) bids[^<]*</title><circle cx="(\S+)" cy="(\S+)"', page)
    tip = [*map(float, curve)]
    assert min(dots, key=lambda dot: math.dist(tip, [*map(float, dot[1:])]))[0] == "holder"
    assert len(dots) == 2


def test_fifty_clients_are_all_drawn_apart_and_explained(tmp_path):
    instance = bidcast.generate("radio", 50)
    script = """
    const frame = document.querySelector("#graph svg").getBoundingClientRect();
    const centres = all(".node text").map((label) => label.getBoundingClientRect())
      .filter((box) => box.left >= frame.left && box.right <= frame.right
                    && box.top >= frame.top && box.bottom <= frame.bottom)
      .map((box) => [box.x + box.width / 2, box.y + box.height / 2]);
    const gaps = centres.flatMap(([x, y], i) =>
      centres.slice(0, i).map(([u, v]) => Math.hypot(x - u, y - v)));
    const link = document.querySelector(".node a");
    link.dispatchEvent(new MouseEvent("click", {bubbles: true}));
    return {
      labels: centres.length, gap: Math.min(...gaps), rows: names().length,
      dots: all("#prices circle").length, gaps: all(".left-out").length,
      overflow: document.documentElement.scrollWidth > innerWidth,
      clicked: link.querySelector("text").textContent,
      opened: all("details[open]").map((open) => open.closest("tr").cells[0].textContent),
    };"""
    seen = evaluate(page_of(instance), HELPERS + script, tmp_path)
    assert (seen["labels"], seen["rows"], seen["dots"]) == (50, 50, 50)
    assert (seen["gaps"], seen["overflow"], seen["opened"]) == (0, False, [seen["clicked"]])
    assert seen["gap"] > 20


def test_ten_thousand_clients_can_be_searched_and_paged(tmp_path):
    page = page_of(bidcast.generate("radio", 10_000), time_limit=1e-9)
    script = """
    const first = names();
    all("#clients button")[1].click();
    return {
      first, second: names(), none: search("no such name"), one: search("c77"),
      text: visible()[0].innerText, notes: all(".left-out").map((note) => note.textContent),
    };"""
    seen = evaluate(page, HELPERS + script, tmp_path)
    assert len({*seen["first"], *seen["second"]}) == 100
    assert (seen["none"], seen["one"]) == ([], ["c77"])
    assert "bidcast explain FILE c77 --code mixed --rule greedy" in seen["text"]
    assert "of 10,000 clients: the largest group" in seen["notes"][0]
    assert "0 of 10,000 clients" in seen["notes"][1]
    assert len(page) < 10_000_000


@pytest.mark.parametrize("row", MECHANISMS, ids=NAMES)
def test_every_mechanism_gets_a_whole_page(row):
    page = page_of(tied(row, 3), row.code, row.rule)
    assert page.count("<details") == page.count('class="node ') == 5
    assert 'class="left-out"' not in page
    assert not re.search("https?:|src=|@import|url[(]", page)


def test_the_work_on_explanations_is_bounded_by_size(monkeypatch):
    monkeypatch.setattr("bidcast.presenting.report.page._WORK", 2000)
    page = page_of(numbered(*[(0.5,)] * 500))
    assert page.count("would have won") == 4
    assert "4 of 500 clients" in page


def test_the_suggested_command_survives_the_shell():
    instance = Instance([Client("-a b", {"x": 5})], cost=2)
    outcome = solve(instance, "cliques", "greedy", max_width=3)
    page = report(instance, outcome, source="my round.csv", time_limit=1e-9)
    command = html.unescape(re.search("For the rest: <code>(.*?)</code>", page)[1])
    flags = "bidcast explain --code cliques --rule greedy --cost 2 --max-width 3 --"
    assert shlex.split(command) == [*flags.split(), "my round.csv", "-a b"]


def test_what_is_missing_is_said(monkeypatch):
    assert "no clients" in page_of(Instance())
    assert "Nothing is sent" in page_of(numbered((0,)))
    assert "has no payments" in page_of(LONE_PAIR, payments=False)
    assert "(1 in all) are on the right edge" in page_of(numbered((0.5,), (10**6,)))
    monkeypatch.setattr(listings, "MAX_ROWS", 2)
    page = page_of(numbered(*[(2,)] * 3))
    assert "Listed are 2 of 3 clients" in page
    assert "Listed are 2 of 3 transmissions" in page


def test_a_notebook_gets_a_short_excerpt():
    shown = solve(numbered(*[(2,)] * 500))._repr_html_()
    assert "500 of 500 clients served by 500 transmissions; welfare 500, revenue 500" in shown
    assert shown.count("… 480 more") == 2
    assert "<script" not in shown


@pytest.mark.parametrize("code", ["mixed", "erasure"])
def test_the_caption_speaks_of_coloured_arrows_only_if_there_are_some(code, example):
    instance = bidcast.load(example)
    page = bidcast.report(instance, bidcast.solve(instance, code))
    assert ("coloured arrow" in page) == ('class="uses ' in page) == (code == "mixed")
