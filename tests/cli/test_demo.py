"""What `demo` prints."""

import json

from stream_alloc.reports import of_results
from stream_alloc.simulation import demo
from tests.support.cli import invoke


def test_the_demo_ends_with_the_answer_of_results_and_the_table_that_it_cites(monkeypatch):
    monkeypatch.setattr(demo, "BATCHES", 12)
    answer = of_results.findings(demo.EXPERIMENT, json.loads(invoke("demo", "--json"))["results"])
    printed = invoke("demo")
    story, _, ending = printed.partition("It calls the patients subjects.\n")
    assert "dropped, batch " in story and "mmHg lower on average" in " ".join(story.split())
    assert ending.strip().startswith(answer.headline)
    assert all(each in ending for each in answer.summary) and "mmHg" in ending
    assert "“Who should get what”" in ending and "\nWho should get what\n" in ending
    assert ending.endswith("stream-alloc init\n")


def test_another_seed_gives_other_subjects(monkeypatch):
    monkeypatch.setattr(demo, "BATCHES", 1)
    first, second = (json.loads(invoke("demo", "--json", "--seed", seed)) for seed in (0, 1))
    assert first["possible_gain"] != second["possible_gain"]
