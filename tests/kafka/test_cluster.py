"""Three replicated brokers. They are slow to start, so one test takes them through every stage."""

import asyncio
import json

import pytest
from aiokafka.errors import NotCoordinatorForGroupError

from deploy.local import KafkaCluster
from stream_alloc import Client
from stream_alloc.flow.output_buffer import CONTROL
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.probe import ACKNOWLEDGED_END, STAMPED_END
from tests.support.events import arrival, boundary, totals
from tests.support.site import Site, command, eventually

UNCLEAN = "unclean.leader.election.enable"


@pytest.mark.timeout(600)
def test_the_guarantees_on_three_brokers(tmp_path):
    with (
        KafkaCluster(tmp_path, {UNCLEAN: "true"}) as cluster,
        Site(cluster.address, tmp_path) as site,
    ):
        topics_made_during_a_restart_follow_the_cluster(cluster, site)
        worker = site.start().ready()
        site.send(*map(arrival, range(30)))
        site.caught_up()
        asyncio.run(a_broker_that_is_not_the_coordinator_is_not_believed(cluster, site))
        asyncio.run(a_deposed_leader_is_not_believed(cluster, site))
        cluster.link.mend()
        eventually(site.is_in_sync)
        worker.stop()
        assert "warning:" not in worker.log
        assert site.command("audit").returncode == 0
        weak_topics_are_warned_of_and_their_outage_is_named(cluster, site)


def topics_made_during_a_restart_follow_the_cluster(cluster, site):
    cluster.brokers[3].stop()
    site.create_topics()
    cluster.brokers[3].start()
    for suffix in ("control", "by-bin", "status"):
        assert len(site.leaders()[site.topic(suffix), 0].replicas) == 3
        settings = site.settings(suffix)
        assert (settings["min.insync.replicas"], settings[UNCLEAN]) == ("2", "false")
    eventually(site.is_in_sync)


async def a_broker_that_is_not_the_coordinator_is_not_believed(cluster, site):
    async with Broker(cluster.address, site.name).admin() as admin:
        coordinator = await admin.find_coordinator(group := site.topic("intake"))
        assert await admin.list_consumer_group_offsets(group, coordinator)
        with pytest.raises(NotCoordinatorForGroupError):
            await admin.list_consumer_group_offsets(group, coordinator % 3 + 1)


async def a_deposed_leader_is_not_believed(cluster, site):
    """Every client here is given only its address, and all is done while it still answers."""
    deposed = await asyncio.to_thread(site.leader, "control")
    address = cluster.brokers[deposed].address
    broker = Broker(address, site.name)
    control = broker.partition(CONTROL)

    def run(*words):
        done = command(words[0], site.file, *words[1:], "--broker", address)
        assert done.returncode == 0, done.stderr
        return done.stdout

    async with (
        broker.probe() as first,
        broker.probe() as second,
        Client(address, site.name, timeout=120) as client,
    ):

        async def ends():
            probes = {STAMPED_END: first, ACKNOWLEDGED_END: second}
            return [(await each.offsets([control], mark))[control] for mark, each in probes.items()]

        await client.enrol(0)
        assert await ends() == [0, 0]
        cluster.link.cut(str(deposed))
        await asyncio.to_thread(site.leader, "control", but=deposed)
        await asyncio.to_thread(run, "withdraw", "b")
        assert await ends() == [1, 1]
        given = await asyncio.gather(*(client.enrol(f"after {n}") for n in range(200)))
    assert {each["treatment"] for each in given} == {"a", "c"}
    assert totals(json.loads(run("status", "--now", "--json")))["assigned"] == 230


def weak_topics_are_warned_of_and_their_outage_is_named(cluster, site):
    site.configure("by-bin", UNCLEAN, "true")
    site.configure("arrivals", "min.insync.replicas", 1)
    site.configure("control", "min.insync.replicas", 3)
    warnings = site.command("create-topics").stderr.splitlines()
    assert [line.partition(", so")[0] for line in warnings] == [
        f"warning: {site.topic('arrivals')}: min.insync.replicas=1",
        f"warning: {site.topic('by-bin')}: {UNCLEAN}=true",
        f"warning: {site.topic('control')}: 3 copies and min.insync.replicas=3",
    ]
    cluster.brokers[1].stop()
    refused = site.command("send", "-", stdin=json.dumps(boundary("b")))
    assert refused.returncode == 2 and "fewer copies in sync" in refused.stderr
