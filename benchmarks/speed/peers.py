"""The streaming peers: `python -m benchmarks.speed.peers PEER BROKER NAME FOLDER`.

Each reads NAME.arrivals and NAME.outcomes, and writes one event to NAME.assignments for each.
"""

import json
import sys

from benchmarks.speed.workload import PARTITIONS


def bare(broker, name, folder):
    import uvloop
    from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

    async def loop():
        inputs, output = (f"{name}.arrivals", f"{name}.outcomes"), f"{name}.assignments"
        options = {"group_id": name, "auto_offset_reset": "earliest"}
        async with (
            AIOKafkaConsumer(*inputs, bootstrap_servers=broker, **options) as consumer,
            AIOKafkaProducer(bootstrap_servers=broker, acks="all") as producer,
        ):
            while True:
                for partition, records in (await consumer.getmany(timeout_ms=200)).items():
                    for record in records:
                        event = json.loads(record.value)
                        reply = {"type": event["type"], "subject": event["subject"]}
                        body = json.dumps(reply).encode()
                        await producer.send(output, body, partition=partition.partition)

    uvloop.run(loop())


def faust(broker, name, folder):
    import asyncio

    import faust
    import uvloop

    asyncio.set_event_loop(loop := uvloop.new_event_loop())
    app = faust.App(
        name,
        broker=f"kafka://{broker}",
        store="rocksdb://",
        datadir=folder,
        topic_partitions=PARTITIONS,
        web_enabled=False,
        web_bind="127.0.0.1",
        loop=loop,
    )
    inputs = app.topic(f"{name}.arrivals", f"{name}.outcomes", key_type=str, key_serializer="raw")
    output = app.topic(f"{name}.assignments")
    counts = app.Table("counts", default=int)

    @app.agent(inputs)
    async def count(stream):
        async for bin, event in stream.items():
            counts[bin] += 1
            await output.send(value={"subject": event["subject"], "count": counts[bin]})

    faust.Worker(app, loop=loop, quiet=True, loglevel="error").execute_from_commandline()


def quix(broker, name, folder):
    from quixstreams import Application

    def count(event, state):
        state.set("count", seen := state.get("count", 0) + 1)
        return {"subject": event["subject"], "count": seen}

    app = Application(
        broker_address=broker,
        consumer_group=name,
        auto_offset_reset="earliest",
        state_dir=folder,
        loglevel="ERROR",
    )
    arrivals, outcomes = (app.dataframe(app.topic(f"{name}.{t}")) for t in ("arrivals", "outcomes"))
    arrivals.concat(outcomes).apply(count, stateful=True).to_topic(app.topic(f"{name}.assignments"))
    app.run()


if __name__ == "__main__":
    {"bare": bare, "faust": faust, "quix": quix}[sys.argv[1]](*sys.argv[2:])
