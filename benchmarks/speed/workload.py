"""The same made-up trial for every contender: six bins, three treatments that tie."""

import random

PARTITIONS = 4
COVARIATES = {"age": {"cuts": [40, 65]}, "sex": {"levels": ["female", "male"]}}
TRIAL = {"edition": 2, "covariates": COVARIATES, "outcome": {"deadline": 2}}

ARRIVAL = b'{"type":"arrival","subject":"%s","covariates":{"age":%d,"sex":"%s"}}'
OUTCOME = b'{"type":"outcome","subject":"%s","value":%d}'


def batches(subjects, size=2000, seed=0, lose_one=False):
    """Lists of (topic, bin, body). Outcomes come a batch late, and each list ends in a boundary.

    Subject ids are random, which is the harder case for RocksDB.
    """
    rng, outcomes = random.Random(seed), []
    for number in range(subjects // size + 1):
        events, outcomes = outcomes[lose_one:], []
        for _ in range(size if number < subjects // size else 0):
            subject = b"%016x" % rng.getrandbits(64)
            age, sex = rng.randrange(18, 90), rng.choice((b"female", b"male"))
            bin = b"%d %s" % ((age >= 40) + (age >= 65), sex)
            events.append(("arrivals", bin, ARRIVAL % (subject, age, sex)))
            outcomes.append(("outcomes", bin, OUTCOME % (subject, rng.getrandbits(1))))
        yield [*events, ("control", None, b'{"type":"boundary","id":"%d.%d"}' % (seed, number))]
