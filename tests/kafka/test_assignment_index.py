"""The index of assignments, beside a real worker."""

import asyncio
from contextlib import suppress

from stream_alloc import Client
from stream_alloc.kafka.broker import Broker
from stream_alloc.log.assignment_index import AssignmentIndex
from tests.support import events as e


def test_the_index_gives_what_a_worker_would_as_soon_as_it_has_caught_up(new_site):
    site = new_site(edition=2, covariates=e.GROUPS)
    site.start().ready()
    actions = []
    index = AssignmentIndex(Broker(site.broker, site.name), site.experiment, actions.append)

    async def agrees(client, subject, **terms):
        answer = await client.enrol(subject, {"group": "x"}, **terms)
        answer.pop("warnings", None)
        await index.catch_up()
        assert index.look_up(subject, terms.get("allowed")) == answer
        return answer["give"], answer.get("give_reason")

    async def until_told(subject, reason):
        while index.look_up(subject).get("give_reason") != reason:
            await asyncio.sleep(0.02)

    async def story():
        running = asyncio.create_task(index.run())
        async with Client(site.broker, site.name, timeout=90) as client, asyncio.timeout(90):
            assert await agrees(client, "frail", allowed=["c"]) == ("c", None)
            assert await agrees(client, "zoë", forced="b") == ("b", None)
            await asyncio.gather(*(agrees(client, f"s{n}") for n in range(20)))
            assert "s19" in index and index.has_read_history
            assert "nobody" not in index and index.look_up("nobody") is None

            await client.exclude("zoë")
            await until_told("zoë", "excluded")
            [first, _] = [each for each in site.all_records("assignments") if b"zo" in each.key()]
            site.produce("assignments", first.value(), key=first.key(), partition=first.partition())
            site.flush()  # as a worker repeats its outputs after a crash
            await index.catch_up()
            assert index.look_up("zoë")["give"] == "a"
            await client.include("zoë")
            await until_told("zoë", None)

            await client.withdraw("b")
            await index.catch_up()
            assert index.look_up("zoë")["give_reason"] == "withdrawn"
            await client.ship("a", everyone=True)
            await index.catch_up()
            assert index.look_up("frail")["give"] == "c"
            assert await agrees(client, "frail", allowed=["a", "c"]) == ("a", "shipped")
            assert index.look_up("frail")["give"] == "c"
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running

    asyncio.run(story())
    assert [each["action"] for each in actions] == ["withdraw", "ship"]
