"""What a replay says of one season: its definition, its bins and its running counts."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_alloc.events import Status
from stream_alloc.experiment import Experiment
from stream_alloc.log.follow_up import FollowUp
from stream_alloc.log.unread_fields import UnreadFields


class Standing(NamedTuple):
    """What is kept of a bin's last status in a season."""

    recommended: str
    remaining: tuple[str, ...]
    assigned: int
    pending: int
    settled: int  # its first subjects, whose batches were counted, apart from the excluded

    @classmethod
    def of(cls, status: Status) -> "Standing":
        cells = status["treatments"]
        settled = sum(
            each["counted"] + each["missing"] + each.get("rejected", 0) - each.get("cut_short", 0)
            for each in cells.values()
        )
        remaining = tuple(name for name, each in cells.items() if each["active"])
        assigned = sum(each["assigned"] for each in cells.values())
        pending = sum(each["pending"] for each in cells.values())
        return cls(status["recommended"], remaining, assigned, pending, settled)


@dataclass(kw_only=True)
class OutcomeProgress:
    """Tells the results which of their sums of one outcome have changed, in one season."""

    late_outcomes: int = 0  # that do not count
    # The results keep sums of the batches up to `summed_to`. These batches and bins among them
    # have changed since, as by a late correction.
    summed_to: int = 0
    out_of_date: set[tuple[int, int]] = field(default_factory=set)
    with_new_late_outcomes: set[tuple[int, int]] = field(default_factory=set)

    def note_change(self, batch: int, bin: int) -> None:
        if batch <= self.summed_to:
            self.out_of_date.add((batch, bin))

    def note_late_outcome(self, batch: int, bin: int) -> None:
        self.late_outcomes += 1
        if batch <= self.summed_to:
            self.with_new_late_outcomes.add((batch, bin))


@dataclass(kw_only=True)
class FurtherProgress(OutcomeProgress):
    """The same for a further outcome, whose batches no allocator counts."""

    subjects: Counter[int] = field(default_factory=Counter)  # by batch
    reported: Counter[int] = field(default_factory=Counter)  # those of them who have a value


@dataclass
class Season(OutcomeProgress):
    """The time between two restarts. Its counts are of the subjects who were randomised in it."""

    number: int
    experiment: Experiment  # its latest definition
    ended_in: int | None = None  # the batch in which the next season began
    models: int = 0
    outcomes: int = 0  # those that came in time
    inherited_outcomes: int = 0  # that came in this season, for the subjects of an earlier one
    follow_up: FollowUp = field(default_factory=FollowUp)
    revisions: int = 0  # corrections and exclusions
    # By batch, and then by treatment.
    assigned: defaultdict[int, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    excluded: dict[str, int] = field(default_factory=dict)  # each such subject's treatment
    # The treatment that eliminated another, by the bin and the loser.
    beaten_by: dict[tuple[str, str], str] = field(default_factory=dict)
    bin_numbers: dict[str, int] = field(default_factory=dict)  # of those that randomised anyone
    # Each bin's last status that was published, and its status now, while the season lasts. They
    # are kept apart so that an ended season's results do not depend on when they were read.
    published: dict[str, Standing] = field(default_factory=dict)
    live: dict[str, Standing] = field(default_factory=dict)
    further: defaultdict[str, FurtherProgress] = field(
        default_factory=lambda: defaultdict(FurtherProgress)
    )
    unread: UnreadFields = field(default_factory=UnreadFields)
    balanced: Counter[tuple[str, ...]] = field(default_factory=Counter)  # by `Draw.balance`

    def progress_of(self, name: str | None) -> OutcomeProgress:
        """Give a further outcome's progress, or with no name the primary's."""
        return self if name is None else self.further[name]

    def standings(self) -> dict[str, Standing]:
        """List the bins in which anyone was randomised, in the order of their numbers."""
        labels = sorted(self.bin_numbers, key=self.bin_numbers.__getitem__)
        return {label: self.standing_of(label) for label in labels}

    def standing_of(self, bin: str) -> Standing:
        return self.live.get(bin) or self.published[bin]

    def assigned_in_all(self) -> Counter[int]:
        total: Counter[int] = Counter()
        for counts in self.assigned.values():
            total.update(counts)
        return total
