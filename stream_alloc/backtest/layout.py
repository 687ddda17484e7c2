"""What a user says of the columns of a finished trial's table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from stream_alloc.errors import UserError
from stream_alloc.files.encodings import fold
from stream_alloc.files.shaping import Shaping

Combining = Literal["mean", "sum", "max", "min", "first", "last", "count"]


@dataclass(frozen=True)
class RowUnits:
    """What a row stands for, if it is not one subject."""

    subject: str | None = None  # the column of ids
    combine: Combining | None = None  # how to make one outcome of a subject's rows
    count: str | None = None  # the column of how many subjects had the row's outcome
    out_of: str | None = None  # the column of subjects, of whom the outcome counts the successes


@dataclass(frozen=True)
class TrialColumns:
    """Which columns hold what, and the timing that no column gives."""

    treatment: str
    outcome: str
    missing: Sequence[str] = ()
    recode: dict[str, float] = field(default_factory=dict)
    batch_size: int | None = None
    cohort: str | None = None
    delay: int | None = None
    delay_column: str | None = None
    batch_length: float = 1.0  # in the units of the delay column
    skip_invalid: bool = False
    probability: str | None = None  # empty if no column holds it, and None to look for one
    split: dict[str, float] = field(default_factory=dict)  # as it was meant to be, by treatment
    shaping: Shaping = field(default_factory=Shaping)
    units: RowUnits = field(default_factory=RowUnits)

    def check(self) -> None:
        if self.batch_size and self.cohort:
            raise UserError("give --batch-size or --cohort, not both")
        if self.delay is not None and self.delay_column:
            raise UserError("give --delay or --delay-column, not both")
        if self.batch_length != 1 and not self.delay_column:
            raise UserError("--batch-length goes with --delay-column")
        if not 0 < self.batch_length < math.inf:
            raise UserError("--batch-length must be a positive number")
        if fold(self.treatment) == fold(self.outcome):
            raise UserError("--treatment and --outcome name the same column")
        if len(list(filter(None, [self.units.combine, self.units.count, self.units.out_of]))) > 1:
            raise UserError("give only one of --combine, --count and --out-of")
