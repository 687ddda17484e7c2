"""A made-up blood pressure trial, run event by event through the embedded engine."""

import random
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, Protocol

from stream_alloc.events import Elimination, Output, Status
from stream_alloc.experiment import Experiment

BATCHES = 150
BATCH_SIZE = 200
EXPERIMENT = Experiment.model_validate(
    {
        "edition": 2,
        "name": "demo",
        "treatments": ["usual care", "drug a", "drug b"],
        "outcome": {
            "label": "blood pressure",
            "unit": "mmHg",
            "range": [60, 220],
            "better": "lower",
            "deadline": 3,
            "missing": "ignore",
        },
        "covariates": {
            "age": {"range": [18, 90], "cuts": [40, 65]},
            "sex": {"levels": ["female", "male"]},
        },
    }
)
_LOST_TO_FOLLOW_UP = 0.03
_NOISE = 12.0


class DemoEngine(Protocol):
    """What the demo needs of an engine, which may or may not keep a state folder."""

    def handle(self, event: Mapping[str, Any]) -> list[Output]: ...
    def status(self) -> list[Status]: ...


@dataclass
class Demo:
    """What happened in the demo. Pressures are true means in mmHg, summed over subjects."""

    eliminations: list[Elimination] = field(default_factory=list)
    status: list[Status] = field(default_factory=list)
    subjects: int = 0
    pressure: float = 0.0
    even_split_pressure: float = 0.0
    ideal_pressure: float = 0.0

    @property
    def gain(self) -> float:
        """The welfare gained over an even split, per subject."""
        return (self.even_split_pressure - self.pressure) / self.subjects

    @property
    def possible_gain(self) -> float:
        """The gain per subject of an oracle that knows each subject's best treatment."""
        return (self.even_split_pressure - self.ideal_pressure) / self.subjects


def run_demo(engine: DemoEngine, seed: int, on_batch: Callable[[], object]) -> Demo:
    """Run the trial on a new engine of `EXPERIMENT` until it is final."""
    rng = random.Random(seed)
    demo = Demo()
    outcomes_due: dict[int, list[dict[str, Any]]] = defaultdict(list)
    for batch in range(BATCHES + EXPERIMENT.deadline_batches):
        for _ in range(BATCH_SIZE if batch < BATCHES else 0):
            outcome = _treat_one(engine, demo, rng)
            if rng.random() >= _LOST_TO_FOLLOW_UP:
                outcomes_due[batch + rng.randint(1, EXPERIMENT.deadline_batches)].append(outcome)
        for outcome in outcomes_due.pop(batch, []):
            engine.handle(outcome)
        ending = "finish" if batch == BATCHES - 1 else "boundary"
        for event in engine.handle({"type": ending, "id": batch}):
            if event["type"] == "elimination":
                demo.eliminations.append(event)
        on_batch()
    demo.status = engine.status()
    return demo


def _treat_one(engine: DemoEngine, demo: Demo, rng: random.Random) -> dict[str, Any]:
    """Enrol the next subject, and return the outcome event that will follow."""
    demo.subjects += 1
    age, sex = rng.randint(18, 90), rng.choice(["female", "male"])
    [assignment] = engine.handle(
        {"type": "arrival", "subject": demo.subjects, "covariates": {"age": age, "sex": sex}}
    )
    assert assignment["type"] == "assignment"
    pressures = _true_pressures(age, sex)
    expected = pressures[assignment["treatment"]]
    demo.pressure += expected
    demo.even_split_pressure += fmean(pressures.values())
    demo.ideal_pressure += min(pressures.values())
    low, high = EXPERIMENT.outcome.range
    measured = min(high, max(low, round(rng.gauss(expected, _NOISE))))
    return {"type": "outcome", "subject": demo.subjects, "value": measured}


def _true_pressures(age: int, sex: str) -> dict[str, float]:
    """A subject's expected pressure under each treatment.

    Drug a works best in the young, and drug b in the old and in women.
    """
    untreated = 135 + 0.25 * age
    return {
        "usual care": untreated,
        "drug a": untreated - 22 + 0.22 * age,
        "drug b": untreated - 0.16 * age - (3 if sex == "female" else 0),
    }
