"""Finding, downloading and standing in for data. Downloads come from a loopback server."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from spatialme_lib import InputError, cli, datasets
from spatialme_lib.datasets import sources
from spatialme_lib.errors import DataUnavailableError

CONTENT = b"pinned bytes\n" * 1000
LOADERS = {
    "georgia/georgia.rda": datasets.load_georgia,
    "michigan/CO-99-9-26.txt": datasets.load_michigan,
    "nyc/nyct2010.shp": datasets.load_new_york,
    "washington/washington_roads.rda": datasets.load_washington,
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = CONTENT.upper() if self.path == "/wrong" else CONTENT
        self.send_response(404 if self.path == "/gone" else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:100] if self.path == "/cut" else body)

    def log_message(self, *args):
        pass


@pytest.fixture
def nowhere(monkeypatch, tmp_path):
    monkeypatch.delenv("SPATIALME_DATA", raising=False)
    monkeypatch.setenv("SPATIALME_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def server(nowhere, monkeypatch):
    monkeypatch.delenv("SPATIALME_OFFLINE")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def pinned(server, path):
    url = f"http://127.0.0.1:{server.server_port}/{path}"
    return sources.Source(f"set/{path}.txt", "", hashlib.sha256(CONTENT).hexdigest(), url, "", "")


def test_a_good_file_is_downloaded_once(server):
    source = pinned(server, "good")
    assert source.fetch().read_bytes() == source.fetch().read_bytes() == CONTENT
    assert server.requests == ["/good"]


@pytest.mark.parametrize(
    ("path", "cause"), [("wrong", "sha256 differs"), ("cut", "failed"), ("gone", "HTTPError")]
)
def test_a_bad_download_leaves_nothing_and_says_what_to_do(server, nowhere, path, cause):
    with pytest.raises(DataUnavailableError, match=f"{cause}.*Download http.*SPATIALME_DATA"):
        pinned(server, path).fetch()
    assert not [entry for entry in nowhere.rglob("*") if entry.is_file()]
    assert len(server.requests) == 1


def test_a_damaged_copy_in_the_cache_is_replaced(server):
    source = pinned(server, "good")
    source.fetch().write_bytes(b"damaged")
    assert source.fetch().read_bytes() == CONTENT


def test_the_data_folder_comes_first_and_is_verified(server, tmp_path, monkeypatch):
    copy = tmp_path / "set" / "gone.txt"
    copy.parent.mkdir()
    copy.write_bytes(CONTENT)
    monkeypatch.setenv("SPATIALME_DATA", str(tmp_path))
    assert pinned(server, "gone").fetch() == copy
    assert not server.requests
    copy.write_bytes(b"edited")
    with pytest.raises(DataUnavailableError, match=r"gone\.txt is not the pinned file"):
        pinned(server, "gone").fetch()
    assert copy.read_bytes() == b"edited"


@pytest.mark.parametrize(("first", "status"), [("fine", 0), ("wrong", 1)])
def test_the_data_command_fetches_all_that_it_can(
    server, nowhere, monkeypatch, capsys, first, status
):
    monkeypatch.setattr(sources, "sources", lambda: {p: pinned(server, p) for p in (first, "good")})
    assert cli.main(["data"]) == status
    assert (nowhere / "data" / "set" / "good.txt").read_bytes() == CONTENT
    assert ("set/wrong.txt" in capsys.readouterr().err) == bool(status)


@pytest.mark.parametrize("load", LOADERS.values())
def test_without_the_files_auto_simulates_and_real_refuses(nowhere, load):
    data = load("auto", seed=3)
    assert data.kind == "simulated"
    assert "could not be had" in data.description
    pd.testing.assert_frame_equal(data.table, load("simulated", seed=3).table)
    assert not data.table.equals(load("simulated", seed=4).table)
    with pytest.raises(DataUnavailableError, match=r"Download https://.* save it as"):
        load("real")
    with pytest.raises(InputError, match="Valid: auto, real, simulated"):
        load("fake")


@pytest.mark.parametrize(("file", "load"), LOADERS.items())
def test_a_stand_in_has_the_real_columns(needs, file, load):
    needs(file)
    assert load().kind == "real"
    assert set(load("simulated").table) == set(load().table)


def test_the_michigan_panel_has_the_federal_totals_and_is_cached(needs, tmp_path, monkeypatch):
    files = [file for file in sources.sources() if file.startswith("michigan/")]
    needs(*files)
    folder = sources.fetch(files[0]).parents[1]
    monkeypatch.setenv("SPATIALME_DATA", str(folder))
    monkeypatch.setenv("SPATIALME_CACHE", str(tmp_path))
    panel = datasets.load_michigan("real").table
    by_year = panel.groupby("year")
    assert (len(panel), panel.crashes.sum()) == (1162, 3074)
    assert by_year.teens.sum()[[1990, 2004]].tolist() == [694_031, 740_672]
    assert by_year.licensed_share.first()[[1990, 1994, 2004]].round(4).tolist() == [
        0.6008,
        0.6008,
        0.5097,
    ]
    assert panel.share_observed.sum() == 830

    monkeypatch.delenv("SPATIALME_DATA")
    pd.testing.assert_frame_equal(datasets.load_michigan("real").table, panel)


def test_one_missing_data_set_makes_a_whole_chapter_simulated(nowhere):
    def at_hand(source, seed):
        return datasets.Dataset(pd.DataFrame(), None, "real" if source == "auto" else source, "")

    found = datasets.load_together("auto", 0, at_hand, datasets.load_washington)
    assert [data.kind for data in found] == ["simulated", "simulated"]
    assert "could not be had" in found[0].description
