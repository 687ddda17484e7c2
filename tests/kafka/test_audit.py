import json
import time

import msgspec
from confluent_kafka import TopicPartition

from stream_alloc.engine.items import Envelope, PlainEnrol
from tests.support.events import GROUPS, arrival, messy_stream, pause, restart, withdraw
from tests.support.site import patched


def audit(site):
    done = site.command("audit", "--json")
    found = json.loads(done.stdout)
    assert done.returncode == (0 if found["passed"] else 1)
    return found


def test_an_audit_passes_on_the_truth_and_catches_each_forgery(new_site):
    site = new_site(covariates=GROUPS).create_topics()
    site.send(*messy_stream(2, 300), restart("settled"))
    worker = site.start()
    site.status_when(
        lambda statuses: (
            len(statuses) == 3
            and not any(
                cell["assigned"] for status in statuses for cell in status["treatments"].values()
            )
        )
    )
    worker.stop()
    given = site.events("assignments")
    found = audit(site)
    assert found["passed"] and found["matched"]["assignment"] == len(given)

    other = next(name for name in "abc" if name != given[0]["treatment"])
    site.produce("assignments", given[0] | {"treatment": other})
    site.produce("assignments", b"junk")
    site.produce("decisions", {"type": "elimination", "id": "forged", "treatment": "a"})
    site.produce(
        "by-bin",
        msgspec.msgpack.encode(Envelope(0, 0, [PlainEnrol(10**9, "ghost", 0, False)])),
        partition=0,
    )
    site.flush()
    [cut] = site.admin.delete_records([TopicPartition(site.topic("decisions"), 0, 1)]).values()
    cut.result(30)
    found = audit(site)
    assert found["differences"] == 5
    for sign in (
        f'differs from the replay: {{"type": "assignment", "id": "{given[0]["id"]}"',
        "is not a JSON object",
        "is not in the replay",
        "by-bin partition 0 differs from the replay of registry partition 0",
        "was not published",
    ):
        assert any(sign in example for example in found["examples"]), sign


def overtake(site, control):
    """Have the last six of twelve arrivals pass a control event, and give their assignments."""
    site.create_topics("--partitions", 1)
    site.send(*map(arrival, range(6)), control)
    time.sleep(0.3)  # past the allowance for brokers' clocks
    site.send(*map(arrival, range(6, 12)))
    # As when the intake believed a deposed leader, and heard of the event only later.
    deaf = site.start(program=patched("IntakeRunner._before_round = lambda _: asyncio.sleep(0.01)"))
    given = site.events("assignments", 12)
    deaf.stop()
    worker = site.start()
    site.events("decisions", 1)
    worker.stop()
    return [each for each in given if int(each["subject"]) >= 6]


def test_an_audit_catches_an_arrival_that_overtook_a_pause(new_site):
    site = new_site(edition=2)
    late = overtake(site, pause("p"))
    found = audit(site)
    assert found["differences"] == len(late) == 6
    assert "after enrolment was paused" in found["examples"][0]


def test_an_audit_catches_an_arrival_that_overtook_a_withdrawal(new_site):
    site = new_site()
    late = overtake(site, withdraw("w", "b"))
    harmed = [each["subject"] for each in late if each["treatment"] == "b"]
    found = audit(site)
    assert found["differences"] == len(harmed) == 2
    assert f"'{harmed[0]}' was given 'b', but arrived" in found["examples"][0]

    [cut] = site.admin.delete_records([TopicPartition(site.topic("arrivals"), 0, -1)]).values()
    cut.result(30)
    assert audit(site)["passed"]
