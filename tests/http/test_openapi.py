"""schemathesis finds no server error, and no reply outside the document.

STREAM_ALLOC_TEST_EXAMPLES sets how many requests it makes up for each route.
"""

import asyncio
import json
import os
import subprocess
import sys

import pytest

from stream_alloc.http.reading import Reader
from tests.http.servers import on_kafka, serving
from tests.support import events as e

EXAMPLES = os.environ.get("STREAM_ALLOC_TEST_EXAMPLES")
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)
long_run = pytest.mark.skipif(not EXAMPLES, reason="set STREAM_ALLOC_TEST_EXAMPLES for a long run")


def examine(server, folder):
    server.post("arrivals", e.arrival("s"))
    server.post("outcomes", e.outcome("s", 1))
    server.post("control", e.boundary("b"))
    run = [sys.executable, "-m", "schemathesis.cli", "run", "--url", server.url]
    run += ["--checks", CHECKS, "--seed", "1", "--generation-database", "none"]
    run += ["--request-timeout", "120", "--suppress-health-check", "all", "--no-color"]
    run += [
        "--max-examples",
        EXAMPLES or "5",
        "--phases",
        "coverage,fuzzing" if EXAMPLES else "fuzzing",
    ]
    (folder / "openapi.json").write_text(json.dumps(server.get("/openapi.json").body))
    done = subprocess.run([*run, "openapi.json"], cwd=folder, capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def few_readers(monkeypatch):
    """Each reading of a log starts a process, so an answer is used again for a like question."""
    answers, run = {}, Reader._run

    async def remembered(reader, question):
        key = (question.kind, min(question.season or 0, 2))
        if key not in answers:
            answers[key] = asyncio.ensure_future(run(reader, question))
        return await answers[key]

    monkeypatch.setattr(Reader, "_run", remembered)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("edition", [pytest.param(1, marks=long_run), 2])
def test_a_state_folder(serve, edition, tmp_path, few_readers):
    examine(serve(edition, covariates={}), tmp_path)


@long_run
@pytest.mark.timeout(1800)
def test_a_gateway(new_site, tmp_path, few_readers):
    site = new_site(edition=2)
    site.start().ready()
    with serving(on_kafka(site, e.SECRET)) as server:
        examine(server, tmp_path)
