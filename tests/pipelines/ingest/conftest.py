import pytest

from support.archive import archive_server
from support.ingestion import Ingestion


@pytest.fixture(autouse=True)
def no_outside_logins(monkeypatch, tmp_path):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")


@pytest.fixture
def archive():
    with archive_server() as server:
        yield server


@pytest.fixture
def ingestion(tmp_path, archive, capsys):
    return Ingestion(tmp_path, archive.url, capsys)
