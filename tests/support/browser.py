"""Opening a page in headless Chromium, from a file."""

import html
import json
import os
import re
import shutil
import subprocess
from base64 import b64encode
from hashlib import sha256

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1100,900",
]


def evaluate(page, body, folder):
    """Run the JavaScript function body at the end of ``page``, and give what it returns."""
    names = ("chromium", "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    if not chromium:
        pytest.skip("Chromium is not on PATH")
    script = (
        f"let answer; try {{ answer = (() => {{ {body} }})(); }}"
        "catch (error) { answer = {error: String(error)}; }"
        "document.body.textContent = `ANSWER${JSON.stringify(answer)}END`;"
    )
    # The page's policy stays in force, with only this script added to it.
    digest = b64encode(sha256(script.encode()).digest()).decode()
    page = page.replace("script-src ", f"script-src 'sha256-{digest}' ", 1)
    path = folder / "page.html"
    path.write_text(page.replace("</body>", f"<script>{script}</script></body>"), encoding="utf-8")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [chromium, *FLAGS, *["--no-sandbox"] * as_root, f"--user-data-dir={folder / 'user'}"]
    done = subprocess.run(
        [*command, "--dump-dom", path.as_uri()], capture_output=True, encoding="utf-8", timeout=240
    )
    found = re.search("ANSWER(.*)END", done.stdout, re.DOTALL)
    assert found, done.stderr
    answer = json.loads(html.unescape(found[1]))
    assert "error" not in answer, answer
    return answer
