"""`pooled` on real Kafka, where the learner is a service of one of the workers."""

from tests.support import pooled_worlds as worlds
from tests.support.learning_worlds import Shop, between, changing, play
from tests.support.pooled_on_kafka import OnWorkers, through_workers
from tests.support.site import eventually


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


def test_a_learner_that_takes_over_steers_early_and_notices_a_change(new_site, redis_url):
    """No batch reaches its deadline, so every model rests on outcomes that came early."""
    shop = Shop(changing((0.1, 0.1, 0.7), (0.9, 0.1, 0.1), 6), (between(0, 0),) * 3, 30, 14, 80)
    design = shop.definition(early=True, forget=True)
    site = new_site(**{key: value for key, value in design.items() if key != "name"})

    def has_announced(text):
        return any(text.encode() in each.value() for each in site.all_records("decisions"))

    class InStep(OnWorkers):
        def close(self, batch, outcomes):
            super().close(batch, outcomes)
            eventually(lambda: has_announced(f'"control_id":"1.{batch}"'), "the batch's model")

    workers = InStep(site, redis_url, kill_in=7)
    play(shop, 0, workers)
    workers.stop()
    last_batch = [each["treatment"] for each in list(workers.assignments.values())[-80:]]
    assert last_batch.count("a") > 60
    assert has_announced('"changes"')
    assert site.command("audit").returncode == 0
