import os
from collections import Counter, defaultdict
from contextlib import suppress
from typing import get_args

import pytest

from stream_alloc import Engine, Experiment
from stream_alloc.engine.state import read_together
from stream_alloc.errors import Refusal
from stream_alloc.events import GiveReason, RejectionReason, WarningKind
from stream_alloc.flow import intake_task, output_buffer, stage
from stream_alloc.flow.commit import advance
from stream_alloc.record.memory import MemoryRecord
from tests.flow.simulation import World, dated_case, edition1_case, edition2_case
from tests.support import events as e
from tests.support.dated_feed import as_received, dated_definition, dated_feed
from tests.support.edition2_model import Edition2Model
from tests.support.logs import exported
from tests.support.messy_feed import messy_definition, newest_feed
from tests.support.model import Model

SEEDS = int(os.environ.get("STREAM_ALLOC_TEST_SEEDS", 300))
SHARES = {edition1_case: SEEDS // 5, edition2_case: 2 * SEEDS // 5, dated_case: 2 * SEEDS // 5}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """So that short streams split rounds and envelopes, and save in the middle of a barrier."""
    monkeypatch.setattr(stage, "ROUND_ITEMS", 6)
    monkeypatch.setattr(intake_task, "ROUND_ITEMS", 6)
    monkeypatch.setattr(stage, "CACHED_ROWS", 20)
    monkeypatch.setattr(output_buffer, "_MAX_ENVELOPE_BYTES", 100)


@pytest.mark.timeout(0)
@pytest.mark.parametrize("case", SHARES)
def test_the_stages_agree_with_the_model_whatever_fails(case):
    faults, seeds = Counter(), SHARES[case]
    for seed in range(seeds):
        try:
            faults += World(seed, advance, case).run()
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print(f"{seeds:,} seeds and {faults.total():,} faults: {dict(faults)}")
    crashes = ["before publishing", "while publishing", "after publishing", "before a save"]
    crashes += ["after a save", "before committing", "after committing"]
    others = ["repeat", "zombie", "fenced zombie", "stale store", "forgotten progress"]
    assert {*(f"crash {where}" for where in crashes), *others} <= set(faults)


@pytest.mark.parametrize("early", ["save", "commit"])
def test_the_simulation_catches_a_swapped_commit_order(early):
    async def swapped(tasks, buffer, sink, *, checkpoint):
        async def save():
            for address in checkpoint:
                tasks[address].save()

        async def commit():
            if checkpoint:
                await sink.commit({address: task.progress for address, task in tasks.items()})

        for task in tasks.values():
            if task.has_work:
                read_together(task.load())
                task.work(buffer)
        first, last = (save, commit) if early == "save" else (commit, save)
        await first()
        await sink.publish(buffer)
        await last()

    World(0, swapped).run(storm=False)
    with pytest.raises(AssertionError):
        for seed in range(100):
            with suppress(Refusal):  # a stage may notice a lost marker before the model can
                World(seed, swapped).run()


def test_the_engine_agrees_with_the_model():
    for seed in range(100):
        deadline = seed % 4
        events = e.messy_stream(seed, 300) + [e.boundary(f"end {n}") for n in range(deadline + 1)]
        experiment = e.experiment(covariates=e.GROUPS, outcome={"deadline": deadline})
        Model(events, deadline).check(e.handle_all(Engine(experiment, secret=e.SECRET), events))


def check_export(rows, model):
    for (subject, outcome), total in model.totals().items():
        if not model.enrolled[subject].histories[outcome].has_late_outcome:
            assert rows[subject][outcome or "outcome"] == pytest.approx(total), (subject, outcome)


def test_the_engine_agrees_with_the_model_of_edition_2():
    seen = set()
    for seed in range(SEEDS // 5):
        is_dated = seed % 2 == 1
        table = dated_definition(seed) if is_dated else messy_definition(seed)
        events = (dated_feed if is_dated else newest_feed)(seed, 400, table)
        # It is what `Engine` holds, and its repeated assignments still know what to give.
        record = MemoryRecord(Experiment.model_validate(table), e.SECRET)
        outputs = [output for event in events for output in record.apply(as_received(event))]
        answers = defaultdict(list)
        for assignment in e.of_type(outputs, "assignment"):
            answers[assignment["subject"]].append(assignment)
        try:
            (model := Edition2Model(events, table)).check(outputs)
            for subject, (first, *returns) in answers.items():
                assert [each.give for each in returns] == model.gives(subject, first["treatment"])
                seen |= {each.reason for each in returns}
            if is_dated:
                check_export(exported(record), model)
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise
        seen |= {each.get(key) for each in outputs for key in ("type", "reason", "kind", "action")}
    reasons = set(get_args(RejectionReason)) - {"too_many_waiting", "too_many_outcomes"}
    # The Engine's learner is never late, and it reads no feed.
    warnings = set(get_args(WarningKind)) - {"model_stale", "unknown_subjects"}
    actions = {"model", "amend", "finish", "restart", "pause", "resume", "ship"}
    assert seen >= {*reasons, *warnings, *actions, *get_args(GiveReason), "elimination"}
