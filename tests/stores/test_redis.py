"""Redis when it fails over, fills up, or is of another kind."""

from contextlib import closing, suppress

import pytest
from redis import Connection, ResponseError

from deploy.local import HOST, RedisServer, free_port
from stream_alloc.engine.state import State, read_together
from stream_alloc.errors import UserError
from stream_alloc.stores import StoreUnavailable, open_store
from stream_alloc.stores.base import WriteRefused
from tests.support.servers import RedisPair, SentinelServer, call
from tests.support.site import eventually


def test_a_failover_behind_one_address_costs_one_error(tmp_path):
    with RedisPair(tmp_path) as redis, closing(open_store(redis.url, "trial")) as store:
        store.shard("one").write({b"a": b"1"})
        redis.fail_over()
        with pytest.raises(WriteRefused):
            store.check()
        store.check()
        assert store.shard("one").request([b"a"])() == [b"1"]


def test_room_for_a_small_write_does_not_pass_for_room_for_a_large_one(tmp_path):
    with RedisServer(tmp_path) as redis, closing(open_store(redis.url, "trial")) as store:
        call(redis, "CONFIG", "SET", "maxmemory", call(redis, "INFO")["used_memory"] + 1_000_000)
        store.check()
        with pytest.raises(WriteRefused):
            store.shard("one").write({b"%d" % n: b"x" * 1000 for n in range(2000)})
        with pytest.raises(WriteRefused):
            store.check()
        call(redis, "CONFIG", "SET", "maxmemory", 0)
        store.check()
        assert call(redis, "DBSIZE") == 0


def test_many_partitions_need_no_more_round_trips_than_one(tmp_path, monkeypatch):
    def follow_pointer(table):
        yield from table.fetch([0])
        yield from table.fetch([table[0]])

    with RedisServer(tmp_path) as redis, closing(open_store(redis.url, "trial")) as store:
        tables = []
        for number in range(1, 9):
            state = State(store.shard(str(number)))
            tables.append(state.table(b"t", int))
            tables[-1].update({0: number, number: -number})
            state.save()
        sent, send = [], Connection.send_packed_command
        monkeypatch.setattr(Connection, "send_packed_command", lambda *a: sent.append(send(*a)))
        read_together(*map(follow_pointer, tables))
        assert [table[table[0]] for table in tables] == list(range(-1, -9, -1))
        assert len(sent) == 2


def test_a_failed_read_quotes_no_subject_and_spoils_no_later_one(tmp_path):
    with RedisServer(tmp_path) as redis, closing(open_store(redis.url, "trial")) as store:
        broken, sound = store.shard("broken"), store.shard("sound")
        sound.write({b"a": b"1"})
        call(redis, "SET", "stream-alloc:trial:broken", "not a hash")
        failing, later = broken.request([b"patient-17"]), sound.request([b"a"])
        with pytest.raises(ResponseError, match=r"^WRONGTYPE"):
            failing()
        assert later() == [b"1"]


def test_sentinels_name_the_primary(tmp_path):
    with (
        RedisPair(tmp_path, password="hunter2") as redis,
        SentinelServer(tmp_path / "sentinel", redis.primary) as sentinel,
        RedisServer(tmp_path / "not a sentinel") as other,
    ):
        other.kill()
        url = f"redis+sentinel://:hunter2@{other.address},{sentinel.address}/main/1"
        with closing(open_store(f"{url}?sentinel_password={sentinel.password}", "trial")) as store:
            store.shard("one").write({b"a": b"1"})
            eventually(lambda: "db1" in call(redis.replica, "INFO"))
            eventually(lambda: "+slave" in sentinel.log.read_text())
            redis.primary.kill()

            def is_back():
                with suppress(StoreUnavailable):
                    store.check()
                    return True

            eventually(is_back)
            assert store.shard("one").request([b"a"])() == [b"1"]
        for wrong, cause in [(url, "sentinel_password"), (sentinel.url, r"use redis\+sentinel")]:
            with (
                closing(open_store(wrong, "trial")) as store,
                pytest.raises(UserError, match=cause),
            ):
                store.shard("one")


@pytest.mark.parametrize("database", ["0", "1"])
def test_cluster_mode_is_refused(tmp_path, database):
    options = {"cluster-enabled": "yes", "cluster-port": free_port()}
    with RedisServer(tmp_path, options=options) as redis:
        store = open_store(f"redis://{HOST}:{redis.port}/{database}", "trial")
        with closing(store), pytest.raises(UserError, match="cluster mode, which is not supported"):
            store.shard("one")
