"""The client, against real workers."""

import asyncio
import csv
import io
import pickle
from collections import Counter
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from deploy.local import HOST, free_port
from stream_alloc import Client, Rejected, UserError
from stream_alloc.client import exchange
from tests.support.events import GROUPS, reasons, totals
from tests.support.site import Site, eventually

PATIENCE = 120  # only ends a test that would hang
X, Y = {"group": "x"}, {"group": "y"}


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    with Site(broker, tmp_path_factory.mktemp("client"), covariates=GROUPS) as site:
        site.start()
        yield site


@pytest.fixture(scope="module")
def shop(broker, tmp_path_factory):
    folder, sums = tmp_path_factory.mktemp("shop"), {"combine": "sum"}
    with Site(broker, folder, edition=2, covariates=GROUPS, outcome=sums) as site:
        site.start()
        yield site


@pytest.fixture
async def client(site):
    async with Client(site.broker, site.name, timeout=PATIENCE) as client:
        yield client


async def test_a_thousand_calls_at_once_each_get_their_own_subject(site, client):
    found = await asyncio.gather(*(client.enrol(f"many-{n}", X) for n in range(1000)))
    assert [each["subject"] for each in found] == [f"many-{n}" for n in range(1000)]
    published = {each["id"]: each for each in site.events("assignments", 1000)}
    assert found == [published[each["id"]] | {"give": each["treatment"]} for each in found]
    assert sorted(Counter(each["treatment"] for each in found).values()) == [333, 333, 334]


async def test_one_subject_gets_one_assignment_however_it_is_spelt_or_repeated(site, client):
    spellings = [42, "42", 42.0, np.int64(42)] * 250
    first, *rest = await asyncio.gather(*(client.enrol(each, X) for each in spellings))
    assert first["subject"] == "42" and all(each == first for each in rest)
    async with Client(site.broker, site.name, timeout=PATIENCE) as another:
        assert await another.enrol(42, Y) == first
    assert "conflicting_arrival" in reasons(site.events("rejected", 1))


async def test_only_the_call_at_fault_is_rejected(client):
    calls = [client.enrol(f"mixed-{n}", {"group": "x" if n % 2 else f"q{n}"}) for n in range(200)]
    for n, result in enumerate(await asyncio.gather(*calls, return_exceptions=True)):
        if n % 2:
            assert result["subject"] == f"mixed-{n}"
        else:
            assert isinstance(result, Rejected) and f"'q{n}'" in str(result)
    wrong, right = await asyncio.gather(
        client.enrol("twice", {}), client.enrol("twice", Y), return_exceptions=True
    )
    # The two answers are on different topics, so the assignment may reach the wrong call first.
    assert right["bin"] == "group=y" and (isinstance(wrong, Rejected) or wrong == right)
    with pytest.raises(Rejected) as alone:
        await client.enrol("twice", {})
    assert alone.value.rejection["reason"] == "invalid_event"
    assert pickle.loads(pickle.dumps(alone.value)).rejection == alone.value.rejection
    with pytest.raises(Rejected, match="subject must be"):  # this rejection names no subject
        await client.enrol("", X)


async def test_a_cancelled_call_disturbs_no_other_and_can_be_made_again(client):
    survivor = asyncio.create_task(client.enrol("cancelled", X))
    for pause in (0, 0, 0.001, 0.003, 0.01):
        doomed = asyncio.create_task(client.enrol("cancelled", X))
        await asyncio.sleep(pause)
        doomed.cancel()
    assert await survivor == await client.enrol("cancelled", X)


async def test_outcomes_and_control_events_take_effect(site, client):
    given = [await client.enrol(f"z{n}", {"group": "z"}) for n in range(3)]
    for assignment, value in zip(given, (True, 0.5, None), strict=True):
        await client.report_outcome(assignment["subject"], value)
    await client.close_batch("first")
    await client.close_batch("first")
    action = await client.withdraw("A", reason="safety", id="w")
    assert (action["treatment"], action["reason"], action["batch"]) == ("a", "safety", 2)
    async with Client(site.broker, site.name, timeout=PATIENCE) as another:
        assert await another.withdraw("a", id="w") == action
    await client.withdraw("b")
    assert (await client.enrol("after", Y))["treatment"] == "c"
    for call, reason in (
        (client.withdraw("c"), "last_treatment"),
        (client.withdraw("aspirin"), "invalid_event"),
        (client.reinstate("a", id="w"), "conflicting_control"),
    ):
        with pytest.raises(Rejected) as raised:
            await call
        assert raised.value.rejection["reason"] == reason
    counts = totals([eventually(lambda: site.latest_status().get("group=z"))])
    assert counts == {"assigned": 3, "counted": 2, "pending": 0, "missing": 1}
    await asyncio.gather(client.reinstate("a"), client.reinstate("b"))
    assert (await client.restart(2))["control_id"] == "2"
    assert (await client.enrol("afresh", Y))["probability"] == 1 / 3


async def test_what_no_worker_would_answer_is_refused_before_it_is_sent(client):
    for call, message in (
        (client.report_outcome("s", float("nan")), "value"),
        (client.report_outcome("", 1), "subject"),
        (client.close_batch(None), "id"),
        (client.report_outcome("s", 1, time="last week"), "time must be"),
        (client.enrol("s", {"notes": "x" * 2**21}), "over the limit"),
    ):
        with pytest.raises(UserError, match=message):
            await call


async def test_a_misspelt_name_creates_no_topic(site):
    async with Client(site.broker, f"{site.name}-typo", timeout=0.3) as client:
        for _ in range(100):  # until the broker has been quick enough to answer
            with pytest.raises(TimeoutError) as raised:
                await client.report_outcome("s", 1)
            if "not answering" not in str(raised.value):
                break
    assert "-typo.outcomes does not exist" in str(raised.value)
    assert not [name for name in site.admin.list_topics(timeout=30).topics if "-typo" in name]


async def test_with_no_broker_a_call_times_out_and_closing_ends_the_others():
    client = Client(f"{HOST}:{free_port()}", "trial", timeout=PATIENCE)
    waiting = asyncio.create_task(client.enrol("t"))
    with pytest.raises(TimeoutError, match=r"Kafka at 127.0.0.1:\d+ is not answering"):
        await client.enrol("s", timeout=0.05)
    await client.close()
    for call in (waiting, client.enrol("u")):
        with pytest.raises(RuntimeError, match="closed"):
            await call


async def test_edition_1_keeps_padded_ids_apart_and_is_sent_nothing_that_it_would_ignore(
    site, client
):
    padded, plain = await asyncio.gather(client.enrol(" u1 ", X), client.enrol("u1", X))
    assert (padded["subject"], plain["subject"]) == (" u1 ", "u1")
    before = len(site.all_records("arrivals")), len(site.all_records("outcomes"))
    for call in (
        client.enrol("allergic", X, allowed=["a"]),
        client.enrol("tester", X, forced="a"),
        client.report_outcome("u1", 1, id="order"),
        client.correct("u1", 1),
        client.exclude("u1"),
    ):
        with pytest.raises(UserError, match="needs `edition = 2`"):
            await call
    assert (len(site.all_records("arrivals")), len(site.all_records("outcomes"))) == before
    for call in (client.finish(), client.amend(site.experiment)):
        with pytest.raises(Rejected, match="type must be"):
            await call


async def test_a_client_that_may_not_read_the_log_asks_a_worker_for_the_edition(
    site, shop, monkeypatch
):
    async def hidden(broker):
        return None

    monkeypatch.setattr(exchange, "find_manifest", hidden)
    async with Client(site.broker, site.name, timeout=PATIENCE) as client:
        with pytest.raises(UserError, match="`allowed` needs `edition = 2`"):
            await client.enrol("unseen", X, allowed=["a"])
        assert (await client.enrol(" unseen", X))["subject"] == " unseen"
    async with Client(shop.broker, shop.name, timeout=PATIENCE) as client:
        found = await asyncio.gather(*(client.enrol(" unseen", X, forced="a") for _ in range(5)))
        assert {(each["subject"], each["treatment"]) for each in found} == {("unseen", "a")}
    checks = [each for each in shop.events("rejected", 1) if "edition" in each["event"]]
    assert len(checks) == 1


async def test_every_call_of_edition_2(shop, caplog):
    async with Client(shop.broker, shop.name, timeout=PATIENCE) as client:
        first = await client.enrol(" zoe\u0308\t", X, allowed=("B",))
        assert (first["subject"], first["treatment"]) == (
            "zo\u00eb",
            "b",
        ) and "warnings" not in first
        assert (await client.enrol("tester", forced="c"))["outside"] == "forced"
        await client.enrol("bot", X, allowed=["b"])
        for order, value in enumerate([0.25, 0.25, 1]):
            await client.report_outcome("zo\u00eb", value, id=order)
        await client.correct("zoe\u0308 ", 0.5, reason="a refund")
        await client.report_outcome("zo\u00eb", 0.25, id="later")
        await client.exclude("bot", reason="a crawler")

        await client.withdraw("b")
        again = await client.enrol("zo\u00eb", X, allowed=["a", "c"])
        warnings = again.pop("warnings")
        assert [each["kind"] for each in warnings] == [
            "treatment_withdrawn",
            "treatment_not_allowed",
        ]
        assert again == first | {"give": "a", "give_reason": "withdrawn"}
        assert "treatment_withdrawn" in caplog.text
        eventually(lambda: all(each in shop.events("rejected") for each in warnings))
        assert await refusal(client.enrol("new", X, allowed=["b"])) == "no_treatment_allowed"
        assert await refusal(client.enrol("new", X, allowed=[])) == "invalid_event"
        assert await refusal(client.enrol("undefined", X)) == "invalid_event"
        assert await refusal(client.reinstate("a")) == "not_withdrawn"
        await client.reinstate("b")
        assert await client.enrol("zo\u00eb", X) == first

        table = shop.experiment.model_dump(exclude_none=True) | {"treatments": [*"adbc"]}
        amended = await client.amend(table, id="v2")
        assert amended["experiment"]["treatments"] == [*"abcd"]
        assert await client.amend(table, id="v2") == amended
        for call in (
            client.amend(table | {"treatments": [*"abcde"]}, id="v2"),
            client.amend(table, id="v2", restart=True),
            client.amend(shop.file),
            client.amend({"name": "half a file"}),
        ):
            assert await refusal(call) == "invalid_amendment"
        assert (await client.enrol("late", Y, allowed=["d"]))["treatment"] == "d"

        assert (await client.finish("end"))["roll_out"] is False
        assert await refusal(client.enrol("too late", X)) == "finished"
        assert await refusal(client.finish("end", roll_out=True)) == "conflicting_control"
        await client.finish(roll_out=True)
        assert (await client.enrol("too late", X))["outside"] == "roll_out"
        await client.close_batch("last")
    shop.status_when(lambda statuses: totals(statuses)["counted"])
    cell = shop.latest_status()["group=x"]["treatments"]["b"]
    assert (cell["mean"], cell["counted"], cell["excluded"]) == (0.75, 1, 1)


async def test_names_times_and_senders_reach_the_export(new_site):
    crash = {"combine": "max", "missing": 0, "window": "1d"}
    site = new_site(edition=2, covariates=GROUPS, outcomes={"crash": crash})
    site.start(None, "--partitions", 1)
    arrived = datetime(2026, 3, 2, 11, tzinfo=timezone(timedelta(hours=1)))
    async with Client(site.broker, site.name, timeout=PATIENCE) as client:
        await client.enrol("s", X, time=arrived, by="site 4")
        await client.report_outcome("s", 0.5, time=datetime(2026, 3, 2, 12), by="the lab")
        await client.report_outcome("s", 0.25, id=1, name="crash", time="2026-03-03T10:00:00Z")
        await client.report_outcome("s", 1, id=2, name="crash", time=arrived.timestamp() - 1)
        await client.correct("s", covariates=Y, by="a monitor")
        await client.close_batch("end")
    await asyncio.to_thread(site.caught_up)
    assert reasons(site.events("rejected", 1)) == ["outside_window"]
    [row] = csv.DictReader(io.StringIO(site.command("export").stdout))
    expected = {"outcome": "0.5", "crash": "0.25", "corrected_bin": "group=y"}
    expected |= {"time": "2026-03-02T10:00:00.000Z", "by": "site 4"}
    assert expected.items() <= row.items()
    assert '"time":"2026-03-02T12:00:00.000Z","by":"the lab"' in row["reports"]


async def refusal(call):
    with pytest.raises(Rejected) as raised:
        await call
    return raised.value.rejection["reason"]
