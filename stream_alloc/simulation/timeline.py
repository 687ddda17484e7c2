"""What changes during a scenario: the treatments' means, and which of them may be given."""

from bisect import bisect_right
from collections import defaultdict
from itertools import product

import numpy as np

from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.reading import unknown
from stream_alloc.simulation.scenario import Scenario
from stream_alloc.simulation.world import ControlEvent, Floats

_DRIFT_STAGES = 20
MAX_PERIODS = 2000


class Timeline:
    """Tells which means hold in each batch of a scenario, and which control events come.

    The means are constant within a period, which is a stage of the drift, a phase of the cycle and
    a number of steps taken.
    """

    def __init__(self, experiment: Experiment, scenario: Scenario) -> None:
        names = experiment.treatments
        drift = np.array([scenario.treatments[name].drift for name in names])
        self._stages = _DRIFT_STAGES if drift.any() else 1
        self._cycle = scenario.cycle
        phases = self._cycle.shifts if self._cycle else (0.0,)
        steps = sorted(scenario.steps, key=lambda step: step.batch)
        self._step_batches = [step.batch for step in steps]
        levels = [np.zeros(len(names))]
        for step in steps:
            moves = _number("steps", step.treatment, names) if step.treatment else slice(None)
            levels.append(levels[-1].copy())
            levels[-1][moves] += step.shift
        self._shape = self._stages, len(phases), len(levels)
        if np.prod(self._shape) > MAX_PERIODS:
            raise ExperimentError("the scenario has too many steps for so long a cycle and a drift")
        # By period and treatment, in own units.
        self.shifts: list[Floats] = [
            drift * (stage + 0.5) / self._stages + phase + level
            for stage, phase, level in product(range(self._stages), phases, levels)
        ]
        self.events = _events(experiment, scenario)
        self.last_event = max(self.events, default=0)

    def period(self, batch: int, subjects: int, total: int) -> int:
        """The period of a batch whose middle subject is number `subjects` of the `total`."""
        stages, phases, levels = self._shape
        phase = (batch - 1) // self._cycle.batches % phases if self._cycle else 0
        level = bisect_right(self._step_batches, batch)
        return (subjects * stages // total * phases + phase) * levels + level


def _events(experiment: Experiment, scenario: Scenario) -> dict[int, list[ControlEvent]]:
    """The scenario's control events, by batch. It refuses any that a worker would reject."""
    names, timed = experiment.treatments, sorted(scenario.events, key=lambda each: each.batch)
    added = [_number("events", each.treatment, names) for each in timed if each.type == "add"]
    if added != list(range(len(names)))[len(names) - len(added) :] or len(names) - len(added) < 2:
        raise ExperimentError(
            "events: list the added treatments last in the experiment, in the order that they "
            "join, and begin with at least two others"
        )
    by_batch: defaultdict[int, list[ControlEvent]] = defaultdict(list)
    for treatment in added:
        by_batch[1].append(ControlEvent("absent", treatment))
    away = dict.fromkeys(added, "add")  # and what would bring each in
    for event in timed:
        number = None if event.treatment is None else _number("events", event.treatment, names)
        if number is not None:
            if away.pop(number, "withdraw") != event.type:
                raise ExperimentError(
                    f"events: cannot {event.type} {event.treatment!r} at batch {event.batch}"
                )
            if event.type == "withdraw":
                away[number] = "reinstate"
        if len(away) == len(names):
            raise ExperimentError(f"events: no treatment is left at batch {event.batch}")
        by_batch[event.batch].append(ControlEvent(event.type, number))
    return dict(by_batch)


def _number(place: str, name: str | None, names: tuple[str, ...]) -> int:
    if name not in names:
        raise ExperimentError(f"{place}: {unknown('treatment', str(name), names)}")
    return names.index(name)
