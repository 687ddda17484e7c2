"""Decides which warnings are in force, and puts them into words."""

from collections.abc import Iterator, Mapping

from stream_alloc.monitor.publications import RESULTS_PATIENCE_SECONDS
from stream_alloc.monitor.state import MonitorState
from stream_alloc.policy.rules import has_rules
from stream_alloc.presentation.feed_warnings import FEED_WARNINGS, feed_warnings
from stream_alloc.presentation.numbers import duration
from stream_alloc.presentation.shipping import who_gets_what
from stream_alloc.presentation.words import quoted
from stream_alloc.reports.interventions import ship_in_force

KINDS = (
    "no_workers",
    "outcomes_quiet",
    "boundaries_stopped",
    "model_stale",
    "results_stale",
    "rules_unchecked",
    "guardrail",
    "uneven_missing",
    "stray_assignments",
    "unreadable_events",
    *FEED_WARNINGS,
)
# Until there are results, it is not known whether these are in force.
FROM_THE_RESULTS = ("outcomes_quiet", "guardrail")
_NAMED_BINS = 3


def warnings(
    seen: MonitorState, now: float, *, blind: bool, results_trouble: str | None = None
) -> dict[str, str]:
    """Give a message for each kind that is in force. When blind, none names a treatment or bin."""
    heartbeats, found = seen.heartbeats, {}
    if seen.needs_workers and not heartbeats.live_workers(now):
        found["no_workers"] = "No worker is reporting. They are down, or Kafka is not answering."
    if not seen.is_final and (silences := list(_silences(seen))):
        found["outcomes_quiet"] = (
            f"The outcome feed has gone quiet: {'; '.join(silences)}. Those that miss their "
            "deadline are lost. Check that it runs, and sends the ids that subjects enrol with."
        )
    if not seen.is_final and (silence := heartbeats.boundaries_overdue(now)):
        found["boundaries_stopped"] = (
            f"Boundaries have stopped: none for {duration(silence)}. Nothing is counted or "
            "eliminated until the next."
        )
    is_pooled = seen.experiment.allocation.method == "pooled"
    if is_pooled and seen.models.is_stale and not seen.is_final:
        model = seen.models.in_force
        found["model_stale"] = (
            "The learner has sent no model for the latest outcomes, so "
            + (f"the model {model.id} stays in force" if model else "the split stays even")
            + ". Check the workers' logs."
        )
    found |= _about_the_reporter(seen, now, results_trouble)
    if harmful := _harmful_in_use(seen):
        found["guardrail"] = (
            f"A guardrail has caught {'a treatment' if blind else quoted(harmful)}, which is still "
            "being given. To stop that, run stream-alloc withdraw."
        )
    findings = seen.balance.findings
    # Where a number stands in, as for "never converted", an outcome that is not sent is a result.
    if "uneven_missing" in findings and seen.experiment.outcome.missing == "ignore":
        found["uneven_missing"] = (
            f"Outcomes are missing more often for {_whom(findings['uneven_missing'], blind)}. "
            "The comparison may be biased."
        )
    if "stray_assignments" in findings:
        found["stray_assignments"] = (
            "Assignments stray from their probabilities: too many for "
            f"{_whom(findings['stray_assignments'], blind)}. Run stream-alloc audit."
        )
    if seen.unreadable:
        found["unreadable_events"] = (
            f"Events that could not be read, or do not fit this experiment: {seen.unreadable:,}. "
            "Check that the workers run the same file, and that nothing else writes to its topics."
        )
    unknown_subjects = seen.background.unknown_subjects
    if _has_caution(seen, "unknown_subjects"):  # only that tells of a shared source's strangers
        found["many_unknown_subjects"] = (
            "Many outcomes are for subjects who were never enrolled. Check that each carries the "
            "id that its subject was enrolled with."
        )
    found |= feed_warnings(seen.statuses.values(), unknown_subjects, blind=blind)
    # While newcomers are turned away, it is no fault that their outcomes match nobody.
    if heartbeats.matches.is_failing and seen.is_enrolling:
        matches = heartbeats.matches
        found["many_unknown_subjects"] = (
            f"{matches.unmatched:,} of the latest {matches.outcomes:,} outcomes are for subjects "
            "who have not been enrolled. Check whether the form of their ids has changed, and "
            "that the arrivals are still being sent."
        )
    return found


def _about_the_reporter(seen: MonitorState, now: float, trouble: str | None) -> dict[str, str]:
    patience, found = duration(RESULTS_PATIENCE_SECONDS), {}
    is_stale = seen.publications.is_stale(now)
    is_overdue = seen.heartbeats.reporter_delay(now) > RESULTS_PATIENCE_SECONDS
    advice = "The reporter is down or behind. Check the logs of the workers, or of serve."
    if is_stale:
        found["results_stale"] = (
            f"The results are out of date: a batch closed more than {patience} ago, and they do "
            f"not cover it. {trouble or advice}"
        )
    elif is_overdue:
        found["results_stale"] = f"The results may be over {patience} out of date. {advice}"
    # Results that the monitor cannot read say nothing of the reporter.
    is_behind = is_overdue or (is_stale and not trouble)
    if is_behind and has_rules(seen.experiment) and not seen.is_final:
        found["rules_unchecked"] = (
            "No guardrail or stopping rule can be relied on until the reporter has caught up."
        )
    return found


def _has_caution(seen: MonitorState, kind: str) -> bool:
    publication = seen.current_publication
    cautions = publication.results["cautions"] if publication else []
    return any(each["kind"] == kind for each in cautions)


def _harmful_in_use(seen: MonitorState) -> list[str]:
    """Name the caught treatments that subjects still get, unless a person has reinstated them."""
    if not (results := seen.current_results):
        return []
    in_use = set(seen.treatments) if seen.needs_workers else set()
    if shipped := ship_in_force(results["interventions"]):
        in_use = {each.treatment for each in who_gets_what(shipped)}
    caught = {each["treatment"] for each in results["guardrails"] if not each["reinstated"]}
    return sorted(caught & in_use - set(seen.background.withdrawn))


def _silences(seen: MonitorState) -> Iterator[str]:
    """Describe each silence that is too long, by the operator's limit or by the feed's pace."""
    heartbeats, publication = seen.heartbeats, seen.publications.latest
    if heartbeats.outcome_silence is not None:
        if seen.awaited_since and (silence := heartbeats.outcomes_overdue(seen.awaited_since)):
            yield f"none for {duration(silence)}, with {seen.totals['pending']:,} pending"
    elif publication and publication.trend:
        for feed in publication.trend.get("quiet_feeds", ()):
            which = f"“{feed['outcome']}” outcome" if feed["outcome"] else "outcome"
            if feed["last_batch"] is None:
                yield f"no {which} has reached a subject, though {feed['due']:,} or more were due"
            else:
                yield (
                    f"the last {which} to reach a subject came in batch {feed['last_batch']:,}, "
                    f"and about {feed['due']:,} more were due by now"
                )


def _whom(findings: Mapping[str | None, str], blind: bool) -> str:
    if blind:
        return "one treatment"
    named = [f"“{findings[None]}” overall"] if None in findings else []
    bins = [bin for bin in findings if bin is not None]
    named += [f"“{findings[bin]}” in the bin {bin}" for bin in bins[:_NAMED_BINS]]
    if len(bins) > _NAMED_BINS:
        named.append(f"and in {len(bins) - _NAMED_BINS:,} more")
    return "; ".join(named)
