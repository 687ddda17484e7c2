"""The monitor's pages under `serve FOLDER --state`."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from stream_alloc.monitor.view import View
from tests.http.servers import serving_files
from tests.support import events as e
from tests.support.site import eventually, write_experiment


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    files, state = tmp_path_factory.mktemp("experiments"), tmp_path_factory.mktemp("state")
    for name in ("trial", "paused", "over"):
        write_experiment(files / f"{name}.toml", name=name, edition=2)
    (files / "typo.toml").write_text("name = ")
    with serving_files(files, state=state) as server:
        yield server.ready()


def test_the_list_gives_each_state_and_the_metrics_each_name(server):
    server.post("/v1/experiments/paused/control", e.pause("p"))
    server.post("/v1/experiments/over/control", e.finish("f"))
    eventually(lambda: "Waiting" not in server.get("/monitor/").body, "the journals to be read")
    listed = server.get("/monitor/").body
    assert re.findall(r'class="pill.*?">(\w+)<', listed) == ["Broken", "Final", "Paused", "Running"]
    assert "typo.toml" in listed
    metrics = server.get("/monitor/metrics").body
    for line in ('final{experiment="over"} 1', 'final{experiment="trial"} 0', "broken_files 1"):
        assert f"stream_alloc_monitor_{line}.0" in metrics
    assert not re.search(r"_warning\{.*\} 1", metrics)


def test_enrolment_does_not_wait_for_a_slow_page(server, monkeypatch):
    has_begun, may_end = threading.Event(), threading.Event()

    def slow_page(*_):
        has_begun.set()
        return {"was_released": may_end.wait(60)}

    monkeypatch.setattr(View, "page", slow_page)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(server.get, "/monitor/trial/state")
        assert has_begun.wait(60)
        assert server.post("/v1/experiments/trial/arrivals", e.arrival("s")).status == 200
        may_end.set()
        assert reading.result().body["was_released"]
