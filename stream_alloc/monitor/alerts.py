"""The warnings, in words."""

from collections.abc import Mapping

from stream_alloc.monitor.board import Board

KINDS = (
    "no_workers",
    "outcomes_quiet",
    "boundaries_stopped",
    "uneven_missing",
    "stray_assignments",
    "unreadable_events",
)
_NAMED_BINS = 3
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


def warnings(board: Board, now: float, *, blind: bool) -> dict[str, str]:
    """A message for each kind that is in force. When blind, none names a treatment or a bin."""
    pulse, found = board.pulse, {}
    if not pulse.live_workers(now):
        found["no_workers"] = "No worker is reporting. They are down, or Kafka is not answering."
    if board.awaited_since and (silence := pulse.outcomes_overdue(board.awaited_since)):
        found["outcomes_quiet"] = (
            f"The outcome feed has gone quiet: none for {_span(silence)}, with "
            f"{board.totals['pending']:,} pending. Those that miss their deadline are lost."
        )
    if silence := pulse.boundaries_overdue(now):
        found["boundaries_stopped"] = (
            f"Boundaries have stopped: none for {_span(silence)}. Nothing is counted or eliminated "
            "until the next."
        )
    stand_in, findings = board.experiment.outcome.missing, board.balance.findings
    # Where a number stands in, as for "never converted", who is missing more is itself a result.
    if "uneven_missing" in findings and not (blind and stand_in != "ignore"):
        found["uneven_missing"] = (
            f"Outcomes are missing more often for {_whom(findings['uneven_missing'], blind)}. "
            + (
                "The comparison may be biased."
                if stand_in == "ignore"
                else f"They count as {stand_in:g}, so check that this is the treatment's doing."
            )
        )
    if "stray_assignments" in findings:
        found["stray_assignments"] = (
            "Assignments stray from their probabilities: too many for "
            f"{_whom(findings['stray_assignments'], blind)}. Run stream-alloc audit."
        )
    if board.unreadable:
        found["unreadable_events"] = (
            f"Events that could not be read, or do not fit this experiment: {board.unreadable:,}. "
            "Check that the workers run the same file, and that nothing else writes to its topics."
        )
    return found


def _whom(findings: Mapping[str | None, str], blind: bool) -> str:
    if blind:
        return "one treatment"
    named = [f"“{findings[None]}” overall"] if None in findings else []
    bins = [bin for bin in findings if bin is not None]
    named += [f"“{findings[bin]}” in the bin {bin}" for bin in bins[:_NAMED_BINS]]
    if len(bins) > _NAMED_BINS:
        named.append(f"and in {len(bins) - _NAMED_BINS:,} more")
    return "; ".join(named)


def _span(seconds: float) -> str:
    unit, length = next((each for each in _UNITS if seconds >= 2 * each[1]), ("seconds", 1))
    return f"{seconds / length:.0f} {unit}"
