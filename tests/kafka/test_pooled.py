"""`pooled` on real Kafka, where the learner is a service of one of the workers."""

from tests.support import pooled_worlds as worlds
from tests.support.pooled_on_kafka import through_workers


def test_two_workers_go_on_learning_after_a_kill(new_site, redis_url):
    world = worlds.uniform(lambda x: (0, 0.5 if x[1] > 1 else -0.2, 0.1), 0, 1200, 40, 12)
    site = new_site(**{k: v for k, v in world.definition().items() if k != "name"})
    assignments = through_workers(world, site, redis_url)
    given = [worlds.TREATMENTS.index(each["treatment"]) for each in assignments]
    even = sum(max(each.rates) - sum(each.rates) / 3 for each in world.people)
    assert world.regret(given) < 0.6 * even
    before, last = (int(assignments[n]["model"].split(".")[1]) for n in (600, -1))
    assert last > before + 5
    assert site.command("audit").returncode == 0
