"""What could make the answer wrong. To add a caution, write its check and list it here."""

from collections.abc import Callable, Iterable

from stream_alloc.analysis.cautions import change, delivery, inputs, losses, recounts
from stream_alloc.analysis.cautions.inquiry import Inquiry
from stream_alloc.analysis.shapes import Caution

CautionCheck = Callable[[Inquiry], Caution | None]

# These read every sum, so they run again only when a sum has changed.
FROM_THE_SUMS: list[CautionCheck] = [
    losses.uneven_exclusions,
    losses.uneven_missing,
    recounts.late_outcomes,
    recounts.clipping,
    recounts.outliers,
    change.effect_changed,
]
# These read the log's running counts, every time.
FROM_THE_LOG: list[CautionCheck] = [
    delivery.follow_up_cut,
    delivery.unknown_subjects,
    delivery.outcomes_of_an_earlier_season,
    inputs.unused_field,
    inputs.shared_ids,
]


def cautions_of(inquiry: Inquiry, checks: Iterable[CautionCheck]) -> list[Caution]:
    return [caution for check in checks if (caution := check(inquiry))]
