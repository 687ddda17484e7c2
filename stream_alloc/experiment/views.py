"""An experiment as it looks from one of its further outcomes."""

from typing import Any

from stream_alloc.experiment.editions import UNBOUNDED
from stream_alloc.experiment.model import Experiment
from stream_alloc.experiment.outcomes import Outcome, RatioOutcome
from stream_alloc.experiment.welfare import Welfare


def with_primary(experiment: Experiment, name: str | None) -> Experiment:
    """Put a further outcome in the primary's place, so that the same code can measure and word it.

    Treatments are then compared by its mean. With no name, the experiment stays as it is.
    """
    if name is None:
        return experiment
    further = (experiment.outcomes or {})[name]
    keys: dict[str, Any] = {key: value for key, value in further if key in Outcome.model_fields}
    if isinstance(further, RatioOutcome):
        keys |= {"range": UNBOUNDED, "combine": "first", "deadline": experiment.outcome.deadline}
    keys |= {"name": name, "label": further.label or name}
    outcome = Outcome.model_construct(**keys)
    return experiment.model_copy(update={"outcome": outcome, "welfare": Welfare()})
