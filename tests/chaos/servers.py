"""The servers under a storm, and the faults that they can be given."""

import random
import time

from deploy.local import KafkaCluster, KafkaServer, RedisServer
from tests.support.servers import RedisPair, call
from tests.support.site import eventually

PATIENCE = 600


class OneNode:
    pause_after_control = 0.002  # so that each has a millisecond of the broker's clock to itself

    def __init__(self, folder, seed):
        self.kafka, self.redis = KafkaServer(folder / "kafka"), RedisServer(folder / "redis")
        self.kafka_faults, self.redis_faults = [self.restart_broker], [self.kill_redis]
        self._rng = random.Random(seed)

    def empty_redis(self):
        call(self.redis, "FLUSHALL")

    def restart_broker(self, site):
        self._rng.choice([self.kafka.kill, self.kafka.stop])()
        self.kafka.start()

    def kill_redis(self):
        self.redis.kill()
        time.sleep(self._rng.uniform(0, 2))
        self.redis.start()


class Replicated:
    """Three brokers, of which one at a time is at fault, and a Redis with a replica."""

    pause_after_control = 0.26  # past the allowance for brokers' clocks

    def __init__(self, folder, seed):
        self.kafka, self.redis = KafkaCluster(folder / "kafka"), RedisPair(folder / "redis")
        self.kafka_faults = [self.kill_leader, self.cut_off_leader, self.rolling_restart]
        self.redis_faults = [self.redis.fail_over, self.redis.kill_primary]
        self._rng = random.Random(seed)

    def empty_redis(self):
        call(self.redis.primary, "FLUSHALL")

    def kill_leader(self, site):
        leader = site.leader(
            topic := self._rng.choice(["control", "arrivals", "by-subject", "by-bin"])
        )
        self.kafka.brokers[leader].kill()
        site.leader(topic, but=leader)
        self._bring_back(leader, site)

    def cut_off_leader(self, site):
        leader = site.leader("control")
        self.kafka.link.cut(str(leader))
        site.leader("control", but=leader)
        time.sleep(self._rng.uniform(3, 12))
        self.kafka.link.mend()
        self._bring_back(leader, site)

    def rolling_restart(self, site):
        for node, broker in self.kafka.brokers.items():
            broker.stop()
            self._bring_back(node, site)

    def _bring_back(self, node, site):
        self.kafka.brokers[node].start()
        eventually(site.is_in_sync, f"broker {node} to catch up", PATIENCE)
