"""A Redis that fails over, or is full, must not make a worker publish again and again."""

from tests.support.events import arrival, boundary, outcome, totals
from tests.support.servers import RedisPair, call
from tests.support.site import eventually


def run_batch(site, number):
    subjects = range(number * 500 - 500, number * 500)
    site.send(*map(arrival, subjects), *(outcome(n, 0.5) for n in subjects), boundary(number))


def test_a_failover_and_a_full_redis(new_site, tmp_path):
    site = new_site(edition=2)
    with RedisPair(tmp_path) as redis:
        worker = site.start(redis.url, "--stall-timeout", 10).ready()

        def settle(number):
            site.status_when(lambda statuses: totals(statuses)["counted"] == 500 * number)
            site.caught_up()
            worker.ready()

        run_batch(site, 1)
        settle(1)
        redis.fail_over()
        run_batch(site, 2)
        settle(2)
        assert "read only replica" in worker.log

        call(redis.primary, "CONFIG", "SET", "maxmemory", 1)
        run_batch(site, 3)
        eventually(lambda: "maxmemory" in worker.log and worker.page("/readyz")[0] == 503)
        assert worker.exit_code() == 1
        assert "no progress for 10 s: Redis refuses writes" in worker.log.splitlines()[-1]

        call(redis.primary, "CONFIG", "SET", "maxmemory", 0)
        worker = site.start(redis.url)
        settle(3)
        worker.stop()
    # What one round had published when the store failed is all that can come twice.
    assert len(site.events("assignments")) == 1500
    assert len(site.all_records("assignments")) <= 2500
