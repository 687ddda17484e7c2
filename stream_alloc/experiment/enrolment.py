"""The `[enrolment]` table: which share of all subjects may enrol."""

from typing import Any

from pydantic import field_validator

from stream_alloc.experiment.covariates import Name, Range
from stream_alloc.experiment.reading import Section


class EnrolmentLimits(Section):
    """The part of a layer's subjects that an experiment takes."""

    layer: Name | None = None
    traffic: Range = (0.0, 1.0)

    @field_validator("traffic", mode="before", json_schema_input_type=float | tuple[float, float])
    @classmethod
    def _start_at_zero(cls, traffic: Any) -> Any:
        if isinstance(traffic, str):
            raise ValueError("must be a share, such as 0.05 for 5%, or two such as [0.5, 0.55]")
        return traffic if isinstance(traffic, list | tuple) else (0, traffic)

    @field_validator("traffic")
    @classmethod
    def _check_shares(cls, ends: tuple[float, float]) -> tuple[float, float]:
        if ends[0] < 0 or ends[1] > 1:
            raise ValueError("must lie between 0 and 1; write 5% as 0.05")
        return ends
