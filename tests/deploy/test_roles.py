"""Every role on a broker that denies whatever deploy/acls.sh did not grant."""

import argparse
import asyncio
import json
import os
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from deploy.local import KafkaServer
from stream_alloc import Client, Rejected, UserError
from tests.http.servers import on_kafka, serving
from tests.support import events as e
from tests.support.reporting import published_results, results_age
from tests.support.site import Site, Worker, command, eventually

SCRIPT = Path(__file__).parents[2] / "deploy/acls.sh"
ROLES = (
    *("setup", "worker", "enrolment", "outcomes", "operator"),
    *("gateway", "monitor", "auditor", "deletion"),
)


def login(role):
    return {
        "STREAM_ALLOC_SECURITY_PROTOCOL": "SASL_PLAINTEXT",
        "STREAM_ALLOC_SASL_MECHANISM": "SCRAM-SHA-256",
        "STREAM_ALLOC_SASL_USERNAME": role,
        "STREAM_ALLOC_SASL_PASSWORD": f"{role}-password",
    }


def grants(name, role):
    """What the script would ask of Kafka's own tool, which is not among the broker's jars."""
    tool = argparse.ArgumentParser()
    tool.add_argument("--add", action="store_true")
    tool.add_argument("--resource-pattern-type", default="literal")
    for option in ("--allow-principal", "--operation", "--topic", "--group"):
        tool.add_argument(option, action="append", default=[])
    words, dry = [SCRIPT, name, role, f"User:{role}"], os.environ | {"KAFKA_ACLS": "echo"}
    for line in subprocess.check_output(words, env=dry, text=True).splitlines():
        given = tool.parse_args(line.split())
        operation = given.operation[0].replace("Configs", "_Configs").upper()
        for kind, resources in (("TOPIC", given.topic), ("GROUP", given.group)):
            for resource in resources:
                pattern, principal = given.resource_pattern_type.upper(), given.allow_principal[0]
                yield AclBinding(kind, resource, pattern, principal, "*", operation, "ALLOW")


class GuardedSite(Site):
    """Its own client uses the plain listener, where it may do anything."""

    def __init__(self, server, folder, **changes):
        super().__init__(server.address, folder, **changes)
        self.server, self.guarded = server, server.addresses["SASL_PLAINTEXT"]

    def grant_every_role(self):
        bindings = [each for role in ROLES for each in grants(self.full_name, role)]
        for creation in self.admin.create_acls(bindings).values():
            creation.result(30)
        anything = (ResourceType.ANY, None, ResourcePatternType.ANY, None, None)
        every = AclBindingFilter(*anything, AclOperation.ANY, AclPermissionType.ANY)
        eventually(lambda: set(bindings) <= set(self.admin.describe_acls(every).result(30)))

    def run_as(self, role, name, *words):
        return command(name, self.file, *words, "--broker", self.guarded, **login(role))

    def start_as(self, role, *words):
        words = [role, self.file, "--broker", self.guarded, "--web-port", 0, *words]
        log = self.folder / f"{self.name}-{len(self.workers)}.log"
        self.workers.append(Worker(words, log, login(role)))
        return self.workers[-1]

    def client_as(self, role, **changes):
        with pytest.MonkeyPatch.context() as patch:
            for variable, value in (login(role) | changes).items():
                patch.setenv(variable, value)
            return Client(self.guarded, self.name, timeout=200)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("roles")
    server = KafkaServer(
        folder / "kafka",
        properties={
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "group.min.session.timeout.ms": "6000",  # as on a stock broker
            "super.users": "User:ANONYMOUS",
            "sasl.enabled.mechanisms": "SCRAM-SHA-256",
            "listener.name.sasl_plaintext.scram-sha-256.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
        },
        listeners={"SASL_PLAINTEXT": "SASL_PLAINTEXT"},
        scram_users={role: f"{role}-password" for role in ROLES},
    )
    with server, GuardedSite(server, folder) as site:
        site.grant_every_role()
        created = site.run_as("setup", "create-topics")
        assert created.returncode == 0, created.stderr
        site.worker_options = ("--store", site.rocksdb(), "--session-timeout", 6)
        site.worker = site.start_as("worker", *site.worker_options)
        site.monitor = site.start_as("monitor")
        yield site


def assigned_on_page(site):
    return json.loads(site.monitor.ready().page("/state")[1])["totals"]["assigned"]


async def test_each_role_can_do_its_job(site):
    async with site.client_as("enrolment") as enrolment:
        assert (await enrolment.enrol("s"))["subject"] == "s"
        with pytest.raises(Rejected):
            await enrolment.enrol("")
    async with site.client_as("outcomes") as feed:
        await feed.report_outcome("s", 1)
    async with site.client_as("operator") as operator:
        await operator.close_batch("b")
        assert (await operator.withdraw("a"))["treatment"] == "a"
    assert eventually(lambda: assigned_on_page(site))
    assert eventually(lambda: published_results(site))["flow"]["assigned"] == 1
    audit = site.run_as("auditor", "audit")
    assert audit.returncode == 0, audit.stdout + audit.stderr


def test_a_worker_that_may_not_create_the_results_topic_runs_on_and_says_so_once(site):
    # With a prefix, so that any name that lacks it is denied.
    older = GuardedSite(site.server, site.folder, edition=2, prefix="prod.growth.")
    with closing(older):
        older.grant_every_role()
        assert older.run_as("setup", "create-topics").returncode == 0
        older.delete("results")  # as a release that had no reporter would have left it
        worker = older.start_as("worker", "--store", older.rocksdb("older"))
        older.send(e.arrival("s"), e.boundary(1))
        older.events("assignments", 1)
        eventually(lambda: "stream-alloc create-topics" in worker.alive().log)
        assert worker.page("/readyz")[0] == 200
        eventually(lambda: results_age(worker) > 4)  # by when it has tried again
        assert older.run_as("setup", "create-topics").returncode == 0
        assert eventually(lambda: published_results(older))["flow"]["assigned"] == 1
        assert worker.log.count("cannot publish the results") == 1
        assert older.run_as("operator", "finish", "--wait", 200).returncode == 0
        worker.stop()
        older.forget_topics()
        older.close()
        assert older.run_as("setup", "delete", "--yes").returncode == 2
        assert older.run_as("deletion", "delete", "--yes").returncode == 0
        assert older.name not in " ".join(older.admin.list_topics(timeout=30).topics)


def test_a_session_timeout_below_a_stock_brokers_minimum_is_explained(site):
    done = site.run_as("worker", "worker", "--store", "memory://", "--session-timeout", 3)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "minimum is by default 6 seconds (group.min.session.timeout.ms)" in done.stderr


@pytest.mark.parametrize("denied", ["READ", "ALL"])
def test_a_monitor_that_may_not_read_the_results_works_on_and_recovers(site, denied):
    def headline():
        return json.loads(monitor.page("/state")[1])["overall"]["headline"]

    rule = ("TOPIC", site.topic("results"), "LITERAL", "User:monitor", "*", denied, "DENY")
    [creation] = site.admin.create_acls([AclBinding(*rule)]).values()
    creation.result(30)
    eventually(lambda: site.admin.describe_acls(AclBindingFilter(*rule)).result(30))
    monitor = site.start_as("monitor").ready()
    if denied == "READ":  # with no right at all, the topic seems not to exist
        eventually(lambda: "cannot read the results" in monitor.alive().log)
    assert headline() == "The results cannot be read"
    assert "deploy/acls.sh" in monitor.page("/state")[1]
    [deletion] = site.admin.delete_acls([AclBindingFilter(*rule)]).values()
    deletion.result(30)
    eventually(lambda: headline() != "The results cannot be read")
    monitor.stop()


async def test_each_role_learns_what_it_can_of_the_edition_and_of_its_commands(site):
    async with site.client_as("enrolment") as enrolment:
        with pytest.raises(UserError, match="needs `edition = 2`"):
            await enrolment.enrol("allergic", allowed=["b"])
    assert "is open" in site.run_as("operator", "close-batch", "--wait", 200).stdout
    (table := site.folder / "outcomes.csv").write_text("subject,value\ns,1\n")
    sent = site.run_as("outcomes", "send", table)
    assert "were not looked for" in sent.stderr and "1 outcomes" in sent.stdout, sent.stderr


def test_the_gateway_can_do_its_job(site, monkeypatch):
    for variable, value in login("gateway").items():
        monkeypatch.setenv(variable, value)
    with serving(on_kafka(site, address=site.guarded)) as server:
        given = server.post("arrivals", e.arrival("s")).body
        assert server.get("assignment?subject=s").body["treatment"] == given["treatment"]
        assert server.post("outcomes", e.outcome("s", 1)).status == 200
        assert server.post("control", e.reinstate("r", "a")).body["state"] == "done"
        assert server.get("status").status == 200


async def test_no_role_can_do_anothers(site):
    for role, call in (
        ("auditor", lambda client: client.enrol("denied")),
        ("auditor", lambda client: client.close_batch("denied")),
        ("worker", lambda client: client.report_outcome("denied", 1)),
    ):
        async with site.client_as(role) as client:
            with pytest.raises(UserError, match="denied access"):
                await call(client)
    async with site.client_as("enrolment", STREAM_ALLOC_SASL_PASSWORD="wrong") as client:
        with pytest.raises(UserError, match="refused the SASL user name"):
            await client.enrol("denied")
    assert site.run_as("enrolment", "status").returncode == 2


async def test_calls_and_the_monitor_outlast_a_crash_of_the_broker_and_the_worker(site):
    async with site.client_as("enrolment") as client, site.client_as("operator") as operator:
        before = await client.enrol("s")
        site.server.kill()
        site.worker.kill()
        calls = asyncio.gather(*map(client.enrol, ["s", *range(100)]))
        site.start_as("worker", *site.worker_options)
        await asyncio.to_thread(site.server.start)
        again, *others = await calls
        await operator.close_batch("after the crash")
    assert again == before and [each["subject"] for each in others] == list(map(str, range(100)))
    eventually(lambda: assigned_on_page(site) == 101)
