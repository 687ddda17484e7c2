import json

from stream_alloc.reports import of_results
from stream_alloc.simulation import demo
from tests.support.cli import invoke


def test_the_demo_ends_with_the_answer_of_results_and_the_table_that_it_cites(monkeypatch):
    monkeypatch.setattr(demo, "BATCHES", 12)
    answer = of_results.findings(demo.EXPERIMENT, json.loads(invoke("demo", "--json"))["results"])
    ending = invoke("demo").partition("stream-alloc init\n")[2].strip()
    assert ending.startswith(answer.headline) and all(each in ending for each in answer.summary)
    assert "“Who should get what”" in ending and "\nWho should get what\n" in ending
