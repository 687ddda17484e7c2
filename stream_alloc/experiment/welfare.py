"""The `[welfare]` table."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from stream_alloc.experiment.reading import Number, Positive, Section, moderate, shorten

Kind = Literal["mean", "mean_variance", "sharpe", "coefficient_of_variation", "variance", "custom"]
Constant = Annotated[Number, Field(ge=0), AfterValidator(moderate)]

# The keys that each kind needs, and why.
_NEEDS: dict[Kind, dict[str, str]] = {
    "mean_variance": {"risk_aversion": "the α in mean − α/2 × variance"},
    "sharpe": {"min_variance": "a floor in own units, without which the ratio has no bound"},
    "coefficient_of_variation": {
        "min_mean": "a floor in own units, without which the ratio has no bound"
    },
    "custom": {
        "function": 'its import path, such as "my_module:welfare"',
        "lipschitz": "a constant for each of its arguments, without which it has no bound",
    },
}


class Welfare(Section):
    """What makes one treatment better than another."""

    kind: Kind = "mean"
    risk_aversion: Constant | None = None
    min_mean: Positive | None = None
    min_variance: Positive | None = None
    function: str | None = None
    lipschitz: tuple[Constant, ...] | None = None

    @field_validator("function")
    @classmethod
    def _check_path(cls, path: str | None) -> str | None:
        if path is not None:
            module, _, name = path.partition(":")
            if not all(part.isidentifier() for part in [*module.split("."), name]):
                raise ValueError(f'must look like "my_module:welfare", not {shorten(path)}')
        return path

    @model_validator(mode="after")
    def _check_keys_suit_kind(self) -> Self:
        needs = _NEEDS.get(self.kind, {})
        optional = ["min_variance"] if self.kind == "coefficient_of_variation" else []
        for key, value in self:
            if value is not None and key not in ["kind", *needs, *optional]:
                raise ValueError(f'`{key}` does not go with kind = "{self.kind}"')
        for key, meaning in needs.items():
            if getattr(self, key) is None:
                raise ValueError(f'kind = "{self.kind}" needs `{key}`: {meaning}')
        if self.lipschitz is not None and not (len(self.lipschitz) <= 4 and any(self.lipschitz)):
            raise ValueError("`lipschitz` must hold one to four constants, not all zero")
        return self

    def check_against(self, ends: tuple[float, float], better: str, rule: str) -> None:
        """Refuse an outcome or a rule with which this welfare has no meaning or no bound."""
        low, high = ends
        if better == "lower" and self.kind in ("sharpe", "coefficient_of_variation"):
            raise ValueError(
                f'welfare: kind = "{self.kind}" rewards a high mean, so it cannot go with '
                'better = "lower"; use "mean_variance"'
            )
        if self.min_mean is not None and self.min_mean >= high:
            raise ValueError(f"welfare.min_mean: no outcome is above {high:g}")
        largest = (high - low) * (high - low) / 4
        if self.min_variance is not None and self.min_variance >= largest:
            raise ValueError(f"welfare.min_variance: no variance in the range is above {largest:g}")
        if self.kind == "coefficient_of_variation" and rule == "paper" and not self.min_variance:
            raise ValueError(
                'welfare: rule = "paper" needs `min_variance` too, '
                "without which this ratio has no Lipschitz constant"
            )
