"""What `demo` prints."""

import json

from stream_alloc.reports import of_results
from stream_alloc.simulation import demo
from tests.support.cli import invoke


def test_the_demo_ends_with_the_answer_of_results(monkeypatch):
    monkeypatch.setattr(demo, "BATCHES", 12)
    answer = of_results.findings(demo.EXPERIMENT, json.loads(invoke("demo", "--json"))["results"])
    printed = invoke("demo")
    story, _, ending = printed.partition("It calls the patients subjects.\n")
    assert "dropped, batch " in story and "mmHg lower on average" in " ".join(story.split())
    assert ending.strip().startswith(answer.headline)
    assert all(line in ending for point in answer.points for line in point.lines)
    assert "mmHg" in ending and "stream-alloc ship FILE" in ending
    assert ending.endswith("stream-alloc init\n")


def test_another_seed_gives_other_subjects(monkeypatch):
    monkeypatch.setattr(demo, "BATCHES", 1)
    first, second = (json.loads(invoke("demo", "--json", "--seed", seed)) for seed in (0, 1))
    assert first["possible_gain"] != second["possible_gain"]
