"""A simulated enrolment system and outcome feed, and an example of the client in use."""

import argparse
import asyncio
import random
import signal
import sys
import uuid
from contextlib import suppress

from stream_alloc import Client, Rejected

SUBJECTS_A_SECOND = 150
LOST_TO_FOLLOW_UP = 0.03
MISTYPED = 0.001


def blood_pressure(treatment: str, age: int, sex: str) -> int:
    """Make up a reading. Drug a works best in the young, and drug b in the old and in women."""
    extra_for_women = 3 if sex == "female" else 0
    effect = {"drug a": 26 - 0.3 * age, "drug b": 0.18 * age + extra_for_women}
    measured = random.gauss(135 + 0.25 * age - effect.get(treatment, 0), 12)
    return min(220, max(60, round(measured)))


async def treat_one(client: Client) -> None:
    """Enrol a made-up subject, and report their outcome a few seconds later."""
    subject, age, sex = uuid.uuid4().hex, random.randint(18, 90), random.choice(["female", "male"])
    typed_age = age * 10 if random.random() < MISTYPED else age
    try:
        assignment = await client.enrol(subject, {"age": typed_age, "sex": sex})
        await asyncio.sleep(random.uniform(1, 6))
        if random.random() >= LOST_TO_FOLLOW_UP:
            await client.report_outcome(subject, blood_pressure(assignment["treatment"], age, sex))
    except Rejected:
        return  # the monitor's page lists it
    except TimeoutError as error:
        print(error, file=sys.stderr)


async def feed(broker: str) -> None:
    async with Client(broker, "blood-pressure") as client, asyncio.TaskGroup() as subjects:
        while True:
            subjects.create_task(treat_one(client))
            await asyncio.sleep(random.expovariate(SUBJECTS_A_SECOND))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("broker", metavar="HOST:PORT")
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with suppress(KeyboardInterrupt):
        asyncio.run(feed(parser.parse_args().broker))
