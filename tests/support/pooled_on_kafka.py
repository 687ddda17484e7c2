"""A world through two workers, of which the one that hosts the learner is killed half way."""

import json
from collections import deque
from functools import partial

from tests.support.events import arrival, boundary, outcome
from tests.support.pooled_worlds import DELAY, TREATMENTS
from tests.support.site import eventually


class OnWorkers:
    """Assigns and closes batches on two workers. Nothing waits for the learner."""

    def __init__(self, site, store, kill_in):
        self._site, self._kill_in, self._batch, self._read = site, kill_in, 1, 0
        self._workers = [site.start(store) for _ in range(2)]
        for worker in self._workers:
            worker.ready()
        self.assignments = {}

    def assign(self, arrivals):
        self._site.send(*arrivals)
        if self._batch == self._kill_in:
            eventually(lambda: list(filter(_is_learning, self._workers)))[0].kill()
        subjects = [each["subject"] for each in arrivals]
        eventually(partial(self._have_come, subjects), "the batch's assignments")
        return [TREATMENTS.index(self.assignments[each]["treatment"]) for each in subjects]

    def close(self, batch, outcomes):
        self._site.send(*outcomes, boundary(batch))
        self._batch += 1

    def stop(self):
        for worker in self._workers:
            if worker.process.poll() is None:
                worker.stop()

    def _have_come(self, subjects):
        fresh = self._site.records("assignments")[self._read :]
        self._read += len(fresh)
        for each in (json.loads(record.value()) for record in fresh):
            assert self.assignments.setdefault(int(each["subject"]), each) == each
        return all(each in self.assignments for each in subjects)


def through_workers(world, site, store):
    """Each person's assignment."""
    batches, waiting = list(world.batches()), deque()
    workers = OnWorkers(site, store, kill_in=len(batches) // 2 + 1)
    for number, batch in enumerate(batches):
        people = list(enumerate(batch, len(workers.assignments)))
        given = workers.assign([arrival(n, **person.covariates) for n, person in people])
        treated = zip(people, given, strict=True)
        waiting.append([outcome(n, int(p.luck < p.rates[each])) for (n, p), each in treated])
        workers.close(number, waiting.popleft() if number >= DELAY else ())
    workers.stop()
    return [workers.assignments[n] for n in range(len(world.people))]


def _is_learning(worker):
    return worker.log.count("the learner has begun") > worker.log.count("the learner has moved")
