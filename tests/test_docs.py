"""Every example in the manual and in a docstring runs, and prints what it shows."""

import doctest
import os
import re
import shutil
import socket
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for pattern in ("*.md", "docs/**/*.md", "tests/README.md", "benchmarks/README.md")
    for page in sorted(ROOT.glob(pattern))
]
FIRST_STEPS = (ROOT / "README.md", ROOT / "docs" / "tutorial.md")
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SOURCES = [
    path for path in sorted((ROOT / "src").rglob("*.py")) if " >>> " in path.read_text("utf-8")
]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def run_console(block):
    """Run each ``$`` line in a shell. The lines below it must appear in its output, in order.

    A line that ends in ``&`` shares its shell with the next, which can then ``wait`` for it.
    """
    block = block.replace("&\n$ ", "& ")
    if "--port 7667" in block:  # the usual port may belong to a real server
        block = block.replace("7667", str(free_port()))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for session in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        command, *shown = session.replace("\\\n", "").splitlines()
        done = subprocess.run(
            command,
            shell=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            env=os.environ | {"PATH": path},
            timeout=300,
        )
        status = re.search(r"# exit (\d+)$", command)
        assert done.returncode == (int(status[1]) if status else 0), (command, done.stdout)
        rest = " ".join(done.stdout.split())
        for piece in (piece for line in shown for piece in line.split("...")):
            piece = " ".join(piece.split())
            assert piece in rest, (command, done.stdout)
            rest = rest[rest.index(piece) + len(piece) :]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    if page not in FIRST_STEPS:
        run_page(page)
        return
    # As a new user runs them: in a fresh process, where no step may wait for the compiler.
    fresh = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    subprocess.run([sys.executable, __file__, page], env=os.environ | fresh, check=True)
    assert not list(tmp_path.glob("kernels/*/*"))


def run_page(page):
    namespace = {"__name__": "example"}
    for language, block in BLOCK.findall(page.read_text("utf-8")):
        if language == "console":
            run_console(block)
        elif block.startswith(">>>"):
            example = doctest.DocTestParser().get_doctest(block, namespace, page.name, None, 0)
            runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
            assert not runner.run(example, clear_globs=False).failed
            namespace = example.globs
        else:
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT / "src")))
def test_the_examples_of_a_module_run(path):
    name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
    result = doctest.testmod(import_module(name.removesuffix(".__init__")))
    assert result.attempted
    assert not result.failed


@pytest.mark.quick
def test_links_between_pages_lead_somewhere():
    links = [
        (page, target)
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8"))
    ]
    assert links
    assert [link for link in links if not exists(*link)] == []


def test_the_tests_that_the_pages_name_exist():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    named = set(re.findall(r"`(test_\w+)`", manual))
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert named
    assert named - set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE)) == set()


def exists(page, target):
    name, _, anchor = target.partition("#")
    path = page.parent / name if name else page
    if not (anchor and path.exists()):
        return path.exists()
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
