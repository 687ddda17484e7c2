"""What every check is given: a season's record, and the leader's gap to each rival."""

from collections import Counter

from stream_alloc.analysis.comparisons import Compared
from stream_alloc.analysis.intervals import error_at_one_look
from stream_alloc.analysis.ranking import Pairs
from stream_alloc.analysis.shapes import Caution
from stream_alloc.analysis.sums import BatchSums
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.seasons import Season
from stream_alloc.presentation.differences import OutcomeWords, signed, signed_span

# Of each check that is a test. There are three, so a clean trial seldom raises any.
_FALSE_ALARMS = 0.01


class Inquiry:
    """The answer that is being checked, and ways to speak of it."""

    def __init__(
        self,
        log: ReplayedLog,
        season: Season,
        sums: BatchSums,
        last_batch: int,
        pairs: Pairs,
        leader: str | None,
    ) -> None:
        """Set out the gaps of `leader`, or of the control while there is none."""
        self.log, self.season, self.sums, self.last_batch = log, season, sums, last_batch
        self.experiment = season.experiment
        self.pairs, self.comparer = pairs, pairs.comparer
        self.fates = sums.fates(season, last_batch)
        self.words = OutcomeWords(self.experiment)
        self.leader = leader or pairs.control
        self.gaps = {
            each: pairs.between(self.leader, each) for each in pairs.names if each != self.leader
        }

    @property
    def false_alarms(self) -> float:
        """The level at which a check's test is made, at this look."""
        outcomes = self.count("analysed")
        return error_at_one_look(_FALSE_ALARMS, outcomes, is_final=self.comparer.is_final)

    def fates_of(self, treatment: str) -> Counter[str]:
        return self.fates.get(self.experiment.treatments.index(treatment), Counter())

    def count(self, fate: str) -> int:
        return sum(each[fate] for each in self.fates.values())

    def is_shown(self, gap: Compared) -> bool:
        return self.comparer.shows(gap, self.comparer.error)

    def could_undo(self, gap: Compared, by: float) -> bool:
        """Say whether so large a move against the leader's mean could take away its lead."""
        if gap.lead is None or "welfare" in gap.row:
            return True
        ends = gap.row["final_interval"] or gap.row["interval"]
        is_clear = ends is not None and ends[0] * ends[1] > 0
        return by >= (min(map(abs, ends)) if ends and is_clear else gap.lead)

    def sides(self, rival: str) -> tuple[str, str]:
        """Order the leader and a rival for a message. The control is second, as in the results."""
        return (rival, self.leader) if self.leader == self.pairs.control else (self.leader, rival)

    def differs_by(self, rival: str, verb: str) -> str:
        """Begin a sentence on a gap, as in "“b” differs from “a” by"."""
        treatment, against = self.sides(rival)
        return f"“{treatment}” {verb} from “{against}” by"

    def size_of_gap(self, rival: str, pairs: Pairs) -> str:
        """Show a gap among these pairs, with its interval, as in "+3.1 mmHg (+1.2 to +5)"."""
        row = pairs.between(*self.sides(rival)).row
        figures = row.get("welfare", row)
        difference, ends = figures["difference"], figures["final_interval"] or figures["interval"]
        if difference is None:
            return "unknown"
        if figures is row:
            return self.words.with_interval(difference, ends)
        return f"{signed(difference)} in welfare" + (f" ({signed_span(ends)})" if ends else "")

    def caution(self, kind: str, message: str, rival: str, *, overturns: bool) -> Caution:
        """Make a caution about the gap to one rival. One that is withdrawn cannot take the lead."""
        overturns = overturns and rival not in self.log.withdrawn
        return {"kind": kind, "message": message, "overturns": overturns}


def gravest(cautions: list[tuple[float, Caution]]) -> Caution | None:
    """Choose, among one kind's cautions and their sizes, the one that is shown."""
    if not cautions:
        return None
    return max(cautions, key=lambda each: (each[1]["overturns"], each[0]))[1]
