"""One suite that every store passes."""

import uuid
from contextlib import closing

import pytest
import redis

from stream_alloc.errors import UserError
from stream_alloc.stores import StoreUnavailable, open_store


@pytest.fixture(params=["memory", "rocksdb", "redis"])
def url(request, tmp_path):
    if request.param == "redis":
        return request.getfixturevalue("redis_url")
    return "memory://" if request.param == "memory" else f"rocksdb://{tmp_path}/a folder/db"


@pytest.fixture
def name():
    return uuid.uuid4().hex


@pytest.fixture
def store(url, name):
    with closing(open_store(url, name)) as store:
        yield store


def test_rows_come_back_in_the_order_asked(store):
    shard = store.shard("one")
    shard.write({b"a": b"1", b"\x00\xff": b"\x80\x04", b"empty": b""})
    assert shard.request([b"empty", b"none", b"\x00\xff", b"a"])() == [b"", None, b"\x80\x04", b"1"]


def test_none_deletes(store):
    shard = store.shard("one")
    shard.write({b"a": b"1", b"b": b"2"})
    shard.write({b"a": None, b"b": b"3", b"never": None})
    assert shard.request([b"a", b"b", b"never"])() == [None, b"3", None]


def test_shards_are_apart(store):
    store.shard("1").write({b"1a": b"first"})
    assert store.shard("11").request([b"a", b"1a"])() == [None, None]


def test_a_large_write(store):
    shard, rows = store.shard("one"), {b"%d" % n: b"v%d" % n for n in range(20_001)}
    shard.write(rows)
    assert shard.request(list(rows))() == list(rows.values())
    shard.write(dict.fromkeys(rows))
    assert set(shard.request(list(rows))()) == {None}


def test_a_superseded_handle_can_neither_read_nor_write(store):
    zombie, successor = store.shard("one"), store.shard("one")
    successor.write({b"a": b"new"})
    with pytest.raises(StoreUnavailable):
        zombie.request([b"a"])()
    with pytest.raises(StoreUnavailable):
        zombie.write({b"a": b"old", b"b": b"old"})
    assert successor.request([b"a", b"b"])() == [b"new", None]


@pytest.mark.parametrize("url", ["rocksdb", "redis"], indirect=True)
def test_rows_outlive_the_handle(url, name):
    with closing(open_store(url, name)) as store:
        store.shard("one").write({b"a": b"1"})
    with closing(open_store(url, name)) as store:
        assert store.shard("one").request([b"a"])() == [b"1"]


@pytest.mark.parametrize("url", ["redis"], indirect=True)
def test_redis_losing_its_data_is_noticed(url, name, store):
    shard = store.shard("one")
    shard.write({b"a": b"1"})
    with redis.Redis.from_url(url) as client:
        assert client.delete(f"stream-alloc:{name}:one") == 1
    with pytest.raises(StoreUnavailable):
        shard.request([b"a"])()


@pytest.mark.parametrize("url", ["rocksdb"], indirect=True)
def test_a_rocksdb_folder_has_one_user(url, name, store):
    with pytest.raises(UserError, match="another process is using it"):
        open_store(url, name)


@pytest.mark.parametrize(
    "bad",
    [
        "",
        "rocksdb://",
        "mysql://u:hunter2@127.0.0.1",
        "redis://u:hunter2/x@127.0.0.1",
        "redis://127.0.0.1?hunter2=1",
        "redis+cluster://:hunter2@127.0.0.1",
        "redis+sentinel://:hunter2@127.0.0.1",
        "redis+sentinel://127.0.0.1:hunter2/main",
        "redis+sentinel://127.0.0.1/main/hunter2",
        "redis+sentinel://127.0.0.1/main?hunter2=1",
    ],
)
def test_a_bad_url_is_refused_without_quoting_it(bad):
    with pytest.raises(UserError) as error:
        open_store(bad, "trial")
    assert "hunter2" not in str(error.value)


def test_each_request_gets_its_own_answer_and_its_own_check(store):
    shards = [store.shard(name) for name in "abc"]
    for number, shard in enumerate(shards):
        shard.write({b"key": b"%d" % number})
    store.shard("b").write({b"key": b"a successor's"})
    first, superseded, last = (shard.request([b"none", b"key"]) for shard in shards)
    assert last() == [None, b"2"]
    with pytest.raises(StoreUnavailable):
        superseded()
    assert first() == [None, b"0"]
