"""`ship` and `give` on real Kafka: through the client, the gateway and the topic's headers."""

import asyncio
import json

import pytest

from stream_alloc import Client, Rejected
from tests.http.servers import on_kafka, serving
from tests.support import events as e
from tests.support.site import eventually


def test_a_ship_outlives_its_worker_and_every_reader_is_told_the_same(new_site):
    site = new_site(edition=2, covariates=e.GROUPS)
    worker = site.start().ready()
    subjects = {"in x": "x", "in y": "y", "frail": "x", "gone": "y"}

    async def begin():
        async with Client(site.broker, site.name, timeout=90) as client:
            terms = {"frail": {"allowed": ["a"]}}
            first = {
                name: await client.enrol(name, {"group": group}, **terms.get(name, {"forced": "a"}))
                for name, group in subjects.items()
            }
            await client.exclude("gone", reason="withdrew consent")
            await client.ship("b", id="v1")
            assert (await client.enrol("new", {"group": "y"}))["give"] == "b"
            with pytest.raises(Rejected, match="already used"):
                await client.ship("b", everyone=True, id="v1")
            action = await client.ship(rules=e.rules("B", y="c"), everyone=True, id="v2")
            assert (action["rules"], action["everyone"]) == (e.rules("b", y="c"), True)
            with pytest.raises(Rejected, match="already used"):
                await client.ship(rules=e.rules("b", x="c"), everyone=True, id="v2")
            return first

    async def come_back():
        async with Client(site.broker, site.name, timeout=90) as client:
            return {name: await client.enrol(name, {"group": g}) for name, g in subjects.items()}

    first = asyncio.run(begin())
    site.caught_up()
    worker.stop()
    expected = {
        "in x": first["in x"] | {"give": "b", "give_reason": "shipped"},
        "in y": first["in y"] | {"give": "c", "give_reason": "shipped"},
        "frail": first["frail"],
        "gone": first["gone"] | {"give_reason": "excluded"},
    }
    with serving(on_kafka(site)) as gateway:
        # Nobody has come back yet, and no worker is running.
        for name, answer in expected.items():
            assert gateway.get(f"assignment?subject={name.replace(' ', '+')}").body == answer
        site.start()
        assert asyncio.run(come_back()) == expected
        assert gateway.post("arrivals", e.arrival("in y", group="y")).body == expected["in y"]
        assert gateway.post("control", e.ship("v3", "c")).body["state"] == "done"
        assert gateway.post("arrivals", e.arrival("in x", group="x")).body == first["in x"]

    told = [dict(r.headers() or ()) for r in site.all_records("assignments") if r.key() == b"in x"]
    assert [each.get("give") for each in told] == [None, b"b", b"a"]
    assert len(site.events("assignments")) == 5  # each repeat has the same value as the first
    done = site.command("ship", "a", "--yes")
    assert done.returncode == 0 and "It is shipped" in done.stdout, done.stderr
    eventually(lambda: len(site.events("decisions")) == 4)
    site.caught_up()
    assert json.loads(site.command("audit", "--json").stdout)["passed"]
