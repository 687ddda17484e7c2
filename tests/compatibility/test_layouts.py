"""Pins the tag and field order of every stored class. A field may only be added, and last."""

from contextlib import closing

import msgspec
import pytest
from msgspec import inspect

from stream_alloc.engine.items import Envelope
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import State
from stream_alloc.flow.stage import AllocatorStage, RegistryStage, StageConfig
from stream_alloc.log.journal import Journal
from tests.support import events as e

# A tag, if the class has one, and then its fields. Braces mark one that is stored by field name.
LAYOUTS = {
    "ControlCursor": "steps_begun bins_left is_done",
    "OpenBatch": "assigned moments awaited",
    "Edition1Subject": "bin has_outcome value slot",
    "Edition1AllocatorState": "batch season controls withdrawn last_boundary to_review",
    "Edition1Assignment": "treatment batch probability season",
    "_ModelProgress": "model_batch counted_batch counted_bin stale_at followed_from",
    "BatchHead": "size settled",
    "BatchEntry": "treatment stratum terms chances state value",
    "_EnrolmentFlags": "is_finished rolls_out finish_was_sent is_paused ship_was_sent has_shipped",
    "_RestrictedCell": "assigned counted missing",
    "Edition2Subject": "bin has_outcome value slot record earlier_slots arrived further",
    "Edition2AllocatorState": (
        "batch season controls withdrawn last_boundary to_review counted_to together is_finished "
        "shipment"
    ),
    "Edition2Assignment": (
        "treatment batch probability season slot outside model allowed is_excluded ticket"
    ),
    "PlainArrival": "0: position partition subject bin",
    "PlainOutcome": "1: position partition subject value",
    "PlainControl": "2: position partition action id treatment reason time details",
    "PlainEnrol": "3: position subject bin is_repeat",
    "PlainObserve": "4: position bin outcome",
    "ArrivalWithTerms": "5: position partition subject bin terms details",
    "ReportItem": (
        "6: position partition subject value kind id reason name received change details parts"
    ),
    "AmendItem": (
        "7: position partition action id treatment reason time restart definition refusal details"
    ),
    "FinishItem": (
        "8: position partition action id treatment reason time roll_out details keeps_batch_open"
    ),
    "EnrolWithTerms": "9: position subject bin is_repeat terms details",
    "Revise": "10: position bin outcome value state",
    "AdoptItem": "11: position senders",
    "ModelItem": "12: position partition action id treatment reason time model details",
    "UpgradeItem": "13: position partition action id treatment reason time format details",
    "ShipItem": "14: position partition action id treatment reason time rules everyone details",
    "UnfitArrival": "15: position partition subject bin terms fault",
    "ReviseFurther": "16: position bin outcome values",
    "FurtherValue": "value state is_first",
    "Details": "time by received role baselines unread ticket",
    "Envelope": "sender since items",
    "Terms": "group allowed forced",
    "Manifest": "{format method log_id definition fingerprint partitions upgraded_from is_copy}",
    "OutcomeRecord": (
        "outcomes corrections superseded was_rejected is_excluded too_early steps stamps times"
    ),
    "_RegistryHead": "batch position withdrawn queues overdue",
    "_WaitingOutcomes": "slots waiting",
    "_AlignerHead": "channels marker",
    "SenderChannel": "next_position next_control released received at_barrier",
    "_StageHead": "position",
    "_Unfinished": "{offset items since cursor}",
    "JournalHead": "events entries delivered",
    "JournalEntry": "items lines corrections time matches",
    "Tally": "entries unknown_subjects dropped",
    "BinState": (
        "assigned counted missing moments subjects open_batches eliminated remaining weights "
        "served unserved changed"
    ),
    "Model": "{season batch outcomes unit treatments factors terms changes}",
    "Term": "{factors effects errors odds}",
    "EffectChange": "{batch treatment group}",
    "BetSums": (
        "0: outcomes exposure sum1 sum2 sum3 sum4 tail opposite_tail chance_exposure "
        "first_by_chance second_by_chance"
    ),
    "MatchedSamples": "1: first second",
    "Rounds": "ahead stratum size",
    "Edition2BinState": (
        "assigned counted missing moments subjects open_batches eliminated remaining weights "
        "served unserved changed records pairs references recommended rounds forecast sums "
        "cohorts"
    ),
    "TreatmentRecord": (
        "beaten_by has_returned clipped rejected excluded cut_short level compared_by_chance "
        "reported_by_chance unrestricted"
    ),
    "WeightedMoments": "count origin sum1 sum2 sum3 sum4 squared_weights",
    "BinForecast": "model effects variances odds",
    "LearnerSums": "treatment allowed moments batches last_batch",
    "Cohort": "treatment allowed moments batches first_batch last_batch gains",
    "Moments": "count origin sum1 sum2 sum3 sum4",
}


def layout(info):
    fields = " ".join(field.encode_name for field in info.fields)
    if not info.array_like:
        return f"{{{fields}}}"
    return fields if info.tag is None else f"{info.tag}: {fields}"


def collect(info, found):
    """Add every Struct that a type can hold, however deep."""
    if isinstance(info, inspect.StructType):
        if info.cls in found:
            return
        found[info.cls] = info
    if isinstance(info, msgspec.Struct):
        info = msgspec.structs.astuple(info)
    if isinstance(info, tuple):
        for part in info:
            collect(part, found)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """By class: all that the logs hold, and all that the stages and the journal ask to store."""
    types, table, head = [Envelope, Manifest], State.table, State.head

    def note_table(state, prefix, row_type):
        types.append(row_type)
        return table(state, prefix, row_type)

    def note_head(state, key, empty):
        types.append(type(empty))
        return head(state, key, empty)

    partitions = dict.fromkeys(("arrivals", "outcomes", "by-subject"), 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(State, "table", note_table)
        patch.setattr(State, "head", note_head)
        for experiment in (e.experiment(), e.experiment(edition=2)):
            for stage in (RegistryStage, AllocatorStage):
                stage(StageConfig(experiment, e.SECRET, partitions), 0, State(), 0)
            with closing(Journal(tmp_path_factory.mktemp("state"), experiment, e.SECRET)):
                pass
    found = {}
    collect(inspect.multi_type_info(types), found)
    return found


def test_every_stored_class_is_pinned_as_it_is(stored):
    assert len({each.__name__ for each in stored}) == len(stored)
    assert {each.__name__: layout(info) for each, info in stored.items()} == LAYOUTS


def test_no_class_that_is_stored_in_order_inherits_a_field(stored):
    in_order = [each for each, info in stored.items() if info.array_like]
    inherits = [each for each in in_order if each.__base__.__struct_fields__]
    assert inherits == []
