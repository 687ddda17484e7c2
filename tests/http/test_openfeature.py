"""OpenFeature's protocol, and its real providers."""

import json
import subprocess

import pytest
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext

from deploy.local.folders import cache_folder
from deploy.local.programs import require
from tests.http.servers import TOKENS, WITH_TOKENS
from tests.support import events as e

FLAGS = "/ofrep/v1/evaluate/flags"
PACKAGES = ("@openfeature/server-sdk@1", "@openfeature/ofrep-provider@0")
# The flag, the subject, the covariates, and the error that a provider should report.
CASES = [
    ("trial", "s", {"group": "x"}, None),
    ("trial", "t", {"group": "q"}, "INVALID_CONTEXT"),
    ("trial", None, {"group": "x"}, "TARGETING_KEY_MISSING"),
    ("absent", "t", {"group": "x"}, "FLAG_NOT_FOUND"),
]
SCRIPT = """
const { OpenFeature } = require("@openfeature/server-sdk");
const { OFREPProvider } = require("@openfeature/ofrep-provider");
const [baseUrl, token, cases] = process.argv.slice(1);
(async () => {
  const headers = [["Authorization", `Bearer ${token}`]];
  await OpenFeature.setProviderAndWait(new OFREPProvider({ baseUrl, headers }));
  const found = [];
  for (const [flag, subject, covariates] of JSON.parse(cases)) {
    const context = { targetingKey: subject ?? undefined, ...covariates };
    const details = await OpenFeature.getClient().getStringDetails(flag, "default", context);
    found.push([details.value, details.errorCode ?? null, details.flagMetadata.bin ?? null]);
  }
  console.log(JSON.stringify(found));
})();
"""


def expected(server):
    given = server.get("assignment?subject=s", "enrolment").body
    assert server.get("assignment?subject=t", "enrolment").status == 404
    failures = [["default", error, None] for *_, error in CASES[1:]]
    return [[given["treatment"], None, "group=x"], *failures]


def test_the_python_provider(serve):
    server, found = serve(tokens=WITH_TOKENS), []
    headers = {"Authorization": f"Bearer {TOKENS['enrolment']}"}
    api.set_provider_and_wait(
        OFREPProvider(server.url, headers_factory=lambda: headers, timeout=90)
    )
    for flag, subject, covariates, _ in CASES:
        context = EvaluationContext(subject, covariates)
        details = api.get_client().get_string_details(flag, "default", context)
        error = details.error_code and details.error_code.value
        found.append([details.value, error, details.flag_metadata.get("bin")])
    api.shutdown()
    assert found == expected(server)


def test_the_value_follows_give_and_with_nothing_to_give_it_is_the_callers_default(serve):
    server = serve()
    server.post("arrivals", e.arrival("s", group="x") | {"forced": "c"})
    api.set_provider_and_wait(OFREPProvider(server.url, timeout=90))

    def evaluated(subject, *events):
        for event in events:
            assert server.post(e.topic_of(event), event).status == 200
        context = EvaluationContext(subject, {"group": "x"})
        details = api.get_client().get_string_details("trial", "default", context)
        assert details.variant == (None if details.error_code else details.value)
        return details.value, details.reason

    assert evaluated("new", e.pause("p")) == ("a", "STATIC")
    assert evaluated("new", e.resume("r"), e.ship("v1", "b")) == ("b", "TARGETING_MATCH")
    assert evaluated("s")[0] == "c"
    assert evaluated("s", e.ship("v2", "b", everyone=True)) == ("b", "TARGETING_MATCH")
    assert evaluated("s", e.exclude("s")) == ("a", "STATIC")
    assert evaluated("s", e.withdraw("w", "a")) == ("default", "ERROR")
    api.shutdown()
    [flag] = server.post(FLAGS, {"context": {"targetingKey": "s"}}).body["flags"]
    assert flag["errorCode"] == "GENERAL" and "no fallback" in flag["errorDetails"]


def test_the_javascript_provider(serve):
    require("npm")  # which brings Node.js
    cache = cache_folder() / "npm"
    if not (cache / "installed").exists():
        cache.mkdir(parents=True, exist_ok=True)
        options = ["--prefix", cache, "--no-package-lock", "--ignore-scripts", "--no-audit"]
        subprocess.run(["npm", "install", *options, *PACKAGES], check=True)
        (cache / "installed").touch()
    server = serve(tokens=WITH_TOKENS)
    words = ["node", "--eval", SCRIPT, server.url, TOKENS["enrolment"], json.dumps(CASES)]
    assert json.loads(subprocess.check_output(words, cwd=cache)) == expected(server)


@pytest.mark.parametrize("edition", [1, 2])
def test_each_failure_has_the_protocols_code(serve, edition):
    server = serve(edition)
    for body, code in (
        ("{", "PARSE_ERROR"),
        ("", "TARGETING_KEY_MISSING"),
        ({"context": []}, "INVALID_CONTEXT"),
        ({"context": {"targetingKey": ["s"]}}, "INVALID_CONTEXT"),
        ({"context": {"targetingKey": "s"}}, "INVALID_CONTEXT"),
    ):
        status, failure, _ = server.post(f"{FLAGS}/trial", body)
        assert (status, failure["key"], failure["errorCode"]) == (400, "trial", code)


def test_evaluating_every_flag_enrols_nobody_and_a_withdrawal_is_told(serve):
    server, request = serve(), {"context": {"targetingKey": "s", "group": "x"}}
    [flag] = server.post(FLAGS, request).body["flags"]
    assert flag["errorCode"] == "GENERAL" and server.get("status").body == []
    server.post("arrivals", e.arrival("s", group="x") | {"forced": "b"})
    given = server.post(f"{FLAGS}/trial", request).body
    assert server.post(FLAGS, request).body == {"flags": [given]}
    server.post("control", e.withdraw("w", given["value"]))
    again = server.post(f"{FLAGS}/trial", request).body
    assert (given["value"], again["value"], again["variant"]) == (given["variant"], "a", "a")
    assert (again["reason"], again["metadata"]["warnings"]) == ("STATIC", "treatment_withdrawn")
    server.post("control", e.finish("end"))
    request["context"]["targetingKey"] = "late"
    assert server.post(f"{FLAGS}/trial", request).body["errorCode"] == "GENERAL"
