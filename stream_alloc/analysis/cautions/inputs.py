"""Checks for events that may not mean what the experiment takes them to mean."""

from collections import Counter
from collections.abc import Iterator, Sequence

from stream_alloc.analysis.cautions.inquiry import Inquiry
from stream_alloc.analysis.shapes import Caution
from stream_alloc.engine.edition2.details import IN_COVARIATES
from stream_alloc.experiment.covariates import MISSING, OTHER
from stream_alloc.inputs.fields import covariate_fields
from stream_alloc.log.seasons import Season
from stream_alloc.log.shared_ids import MOST_IDS
from stream_alloc.log.unread_fields import UnreadField
from stream_alloc.policy import Bins
from stream_alloc.presentation.words import plural, quoted

_MOST_NAMED = 5
_FEWEST_SUBJECTS, _NEARLY_ALL = 20, 0.95
_FEW_VALUES = {2: "two", 3: "three", 4: "four", 5: "five"}


def unused_field(inquiry: Inquiry) -> Caution | None:
    """Name the fields that were not read, and the covariates that tell no subjects apart."""
    unread, sentences = list(_unread_fields(inquiry.season)), []
    if unread:
        named = ", ".join(unread[:_MOST_NAMED])
        if len(unread) > _MOST_NAMED:
            named += f", and {len(unread) - _MOST_NAMED} more"
        sentences.append(
            f"The experiment does not read {named}. A field such as a unit, a date or a group can "
            "change what an event means. List those that are harmless under `ignored_fields`."
        )
    sentences += _empty_covariates(inquiry.season)
    if not sentences:
        return None
    return {"kind": "unused_field", "message": " ".join(sentences), "overturns": False}


def shared_ids(inquiry: Inquiry) -> Caution | None:
    """Name the ids that may each stand for several people. Coming back often is no such sign."""
    signs, sentences = inquiry.log.shared_ids, []
    if signs.placeholders:
        sentences.append(
            f"Everyone who came as {_some(signs.placeholders)} was taken for one subject, since "
            "that is what a program writes when it has no id. Exclude such ids."
        )
    changed = set(signs.in_other_groups)
    # Some people do change their device or their age, but most do not at most visits.
    if 2 * signs.returns_in_other_bins > signs.returns:
        changed.update(signs.in_other_bins)
    if changed:
        sentences.append(
            f"{_some(sorted(changed))} came back with other covariates, and got the first "
            "arrival's treatment. If two people share an id, as when two sites both number from "
            "001, make the site a part of the id."
        )
    if not sentences:
        return None
    return {"kind": "shared_ids", "message": " ".join(sentences), "overturns": False}


def _unread_fields(season: Season) -> Iterator[str]:
    """Describe each, commonest first, unless an amendment has since declared it."""
    ignored = set(season.experiment.ignored_fields or ())
    declared = ignored | {IN_COVARIATES + each for each in covariate_fields(season.experiment)}
    for (type, name), found in sorted(season.unread.items(), key=lambda e: (-e[1].events, e[0])):
        own_name, events = name.removeprefix(IN_COVARIATES), plural(found.events, type)
        if name in declared or own_name in ignored:
            continue
        if own_name == name:
            yield f"`{name}` (in {events}{_values_of(found)})"
        else:
            yield f"`{own_name}` (in the covariates of {events})"


def _values_of(field: UnreadField) -> str:
    count = len(field.fingerprints)
    return "" if count == 1 else f", with {_FEW_VALUES.get(count, 'many')} values"


def _empty_covariates(season: Season) -> Iterator[str]:
    """Describe each covariate that nearly every subject lacks, or has an unlisted level of."""
    experiment, subjects = season.experiment, season.assigned_in_all().total()
    is_lenient = any(each.allow_missing or each.allow_other for each in experiment.covariates)
    if not is_lenient or subjects < _FEWEST_SUBJECTS:
        return
    bins, counts = Bins(experiment), Counter[str]()
    for label, standing in season.standings().items():
        if (bin := bins.named(label)) is not None:
            counts.update(dict.fromkeys(bins.parts(bin), standing.assigned))
    for parts, count in season.balanced.items():
        counts.update(dict.fromkeys(parts, count))
    for part, count in sorted(counts.items()):
        name, _, level = part.rpartition("=")
        if level in (MISSING, OTHER) and count >= _NEARLY_ALL * subjects:
            fault = "is missing" if level == MISSING else "has none of its listed levels"
            yield (
                f"The covariate `{name}` {fault} for {count:,} of {subjects:,} subjects, so the "
                "results can say nothing about its groups."
            )


def _some(ids: Sequence[str]) -> str:
    if len(ids) <= _MOST_NAMED:
        return quoted(ids)
    first = ", ".join(f"“{each}”" for each in ids[:_MOST_NAMED])
    others = "many" if len(ids) >= MOST_IDS else len(ids) - _MOST_NAMED
    return f"{first} and {others} more"
