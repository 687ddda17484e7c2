"""A world through two workers, of which the one that hosts the learner is killed half way."""

import json
from collections import deque
from functools import partial

from tests.support.events import boundary, outcome
from tests.support.pooled_worlds import DELAY, TREATMENTS
from tests.support.site import eventually


def through_workers(world, site, store):
    """Each person's assignment. Nothing waits for the learner."""
    workers = [site.start(store) for _ in range(2)]
    for worker in workers:
        worker.ready()
    assignments, waiting, read = {}, deque(), 0

    def has_come(subjects):
        nonlocal read
        fresh = site.records("assignments")[read:]
        read += len(fresh)
        for each in (json.loads(record.value()) for record in fresh):
            assert assignments.setdefault(int(each["subject"]), each) == each
        return len(assignments) == subjects

    batches = list(world.batches())
    for number, batch in enumerate(batches):
        people = dict(enumerate(batch, len(assignments)))
        site.send(
            *(
                {"type": "arrival", "subject": n, "covariates": p.covariates}
                for n, p in people.items()
            )
        )
        if number == len(batches) // 2:
            eventually(lambda: [each for each in workers if _is_learning(each)])[0].kill()
        eventually(partial(has_come, max(people) + 1), "the batch's assignments")
        waiting.append(
            [
                outcome(n, int(p.luck < p.rates[TREATMENTS.index(assignments[n]["treatment"])]))
                for n, p in people.items()
            ]
        )
        site.send(*(waiting.popleft() if number >= DELAY else ()), boundary(number))
    for worker in workers:
        if worker.process.poll() is None:
            worker.stop()
    return [assignments[n] for n in range(len(world.people))]


def _is_learning(worker):
    return worker.log.count("the learner has begun") > worker.log.count("the learner has moved")
