import pytest
from support.broadcast_site import Site


@pytest.fixture
def site(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Site(tmp_path, run) as site:
        yield site
