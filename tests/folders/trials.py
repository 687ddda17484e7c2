"""A trial in a state folder, and ways to see what a folder holds."""

import json
import shutil
from contextlib import contextmanager

import pytest

from stream_alloc import Engine, Experiment
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.dated_feed import as_received, dated_definition, dated_feed
from tests.support.messy_feed import messy_definition, messy_feed, with_pauses, with_ships
from tests.support.site import write_experiment


class FolderTrial:
    def __init__(self, folder, state="state", secret=None, **changes):
        self.folder, self.state = folder, folder / state
        self.secret = secret
        self.design = design = {"edition": 2, "covariates": e.GROUPS} | changes
        self.file = write_experiment(folder / f"{design.get('name', 'trial')}.toml", **design)
        self.experiment = Experiment.load(self.file)

    def __call__(self, command, *words, state=None, code=0):
        return invoke(command, self.file, *words, "--state", state or self.state, code=code)

    def engine(self, state=None):
        return Engine(self.experiment, self.secret, state or self.state)

    def enrol(self, numbers, state=None):
        """Each subject's treatment."""
        with self.engine(state) as engine:
            return enrol(engine, numbers)

    def send(self, events, state=None):
        file = self.folder / "events.jsonl"
        file.write_text("".join(json.dumps(event) + "\n" for event in events))
        return list(map(json.loads, self("run", file, state=state).splitlines()))

    def results(self, state=None):
        return json.loads(self("results", "--json", state=state))


def enrol(engine, numbers):
    """Enrol subjects in batches of 20, with their outcomes, and give each one's treatment."""
    given = {}
    for number in numbers:
        subject = f"s{number}"
        assignment, *_ = engine.handle(e.arrival(subject, group="xyz"[number % 3]))
        given[subject] = assignment["treatment"]
        engine.handle(e.outcome(subject, number % 7 / 6))
        if number % 20 == 19:
            engine.handle(e.boundary(f"b{number}"))
    return given


def any_definition(seed):
    """The table for `send_messy_feed`. An odd seed has the keys of format 3."""
    return dated_definition(seed) if seed % 2 else messy_definition(seed)


def send_messy_feed(trial, seed):
    table = any_definition(seed) | {"name": trial.experiment.name}
    if seed % 2:
        events = map(as_received, dated_feed(seed, 500, table))
    else:
        events = with_ships(seed, with_pauses(seed, messy_feed(seed, 500, table)))
    with trial.engine() as engine:
        return e.handle_all(engine, events)


class CutOff(BaseException):
    pass


@contextmanager
def cut_off(owner, name, after_calls=0):
    """Stop the block at a call of this function, as a kill would."""
    real, left = getattr(owner, name), iter(range(after_calls))

    def failing(*arguments):
        if next(left, None) is None:
            raise CutOff
        return real(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(CutOff):
        patch.setattr(owner, name, failing)
        yield


def treatments_in(outputs):
    return {each["subject"]: each["treatment"] for each in e.of_type(outputs, "assignment")}


def contents(folder):
    return {
        str(file.relative_to(folder)): file.read_bytes()
        for file in sorted(folder.rglob("*"))
        if file.is_file()
    }


def as_if_killed(state, copy):
    """A folder that is in use has the files that a kill would leave."""
    return shutil.copytree(state, copy)
