"""A user's own welfare function of up to four moments."""

from collections.abc import Callable, Sequence
from importlib import import_module
from itertools import combinations, product
from math import fsum, inf

from stream_alloc.experiment import ExperimentError
from stream_alloc.experiment.outcomes import Outcome
from stream_alloc.policy.bounds import (
    Bound,
    ConfidenceBounds,
    fourth_limits,
    mean_sides,
    third_limits,
    variance_limits,
)
from stream_alloc.policy.moments import Moments, Summary
from stream_alloc.policy.welfare import WelfareFunction

_MAX_WELFARE = 1e80


class Custom(WelfareFunction):
    """A welfare that the user's own function works out from the outcome's moments.

    It is called as function(mean, variance, third, fourth), with as many central moments as it has
    Lipschitz constants. The moments are in own units, and are those of the negated outcome if lower
    is better.
    """

    def __init__(self, outcome: Outcome, path: str, constants: Sequence[float]) -> None:
        super().__init__(outcome)
        self._function = _import(path)
        square = self.width * self.width
        self._units = (self.width, square, square * self.width, square * square)[: len(constants)]
        self._constants = [each * unit for each, unit in zip(constants, self._units, strict=True)]
        self.lipschitz = max(self._constants)
        self.claims = 2 * len(constants)
        self._probe(path)

    def score(self, summary: Summary) -> float | None:
        try:
            return self._call(summary)
        except Exception:  # whatever the user's code does, it must not stop the experiment
            return None

    def limits(self, summary: Summary, bound: Bound) -> ConfidenceBounds:
        score = self.score(summary)
        if score is None:
            return -inf, inf
        means = mean_sides(summary).limits(bound)
        higher = (variance_limits, third_limits, fourth_limits)[: len(self._constants) - 1]
        box = [means, *(limits(summary, means, bound) for limits in higher)]
        margin = fsum(
            constant * max(moment - low, high - moment)
            for constant, moment, (low, high) in zip(
                self._constants, summary[1:], box, strict=False
            )
        )
        return score - margin, score + margin

    def _arguments(self, summary: Summary) -> list[float]:
        """The moments in own units, as the user's function takes them."""
        moments = [unit * moment for unit, moment in zip(self._units, summary[1:], strict=False)]
        moments[0] += self.sign * self.worst
        return moments

    def _call(self, summary: Summary) -> float:
        value = float(self._function(*self._arguments(summary)))
        if not -_MAX_WELFARE < value < _MAX_WELFARE:
            raise ValueError(f"it returned {value}")
        return value

    def _probe(self, path: str) -> None:
        """Try the function on a spread of samples. That can only refute its constants."""
        scores = {}
        for summary in _probes():
            try:
                scores[summary] = self._call(summary)
            except Exception as error:
                raise ExperimentError(
                    f"welfare.function: {path} must be finite for any outcomes in the range, but "
                    f"fails at {self._show(summary)}: {error}"
                ) from None
        for (first, one), (second, other) in combinations(scores.items(), 2):
            moves = zip(self._constants, first[1:], second[1:], strict=False)
            allowed = fsum(constant * abs(a - b) for constant, a, b in moves)
            if abs(one - other) > allowed * (1 + 1e-9) + 1e-12 * (abs(one) + self.lipschitz):
                raise ExperimentError(
                    f"welfare.lipschitz: too small to give a valid bound. From {self._show(first)} "
                    f"to {self._show(second)}, {path} changes by {abs(one - other):.6g}, and the "
                    f"constants allow {allowed:.6g}"
                )

    def _show(self, summary: Summary) -> str:
        return f"({', '.join(f'{moment:.6g}' for moment in self._arguments(summary))})"


def _probes() -> list[Summary]:
    """Samples of one or two values, which reach the extremes of every moment."""
    summaries = []
    for first, second, share in product((0.0, 0.125, 0.5), (0.5, 0.875, 1.0), range(9)):
        moments = Moments.repeated(first, share)
        moments.merge(Moments.repeated(second, 8 - share))
        summaries.append(moments.summary())
    return summaries


def _import(path: str) -> Callable[..., float]:
    module, _, name = path.partition(":")
    try:
        function: Callable[..., float] = getattr(import_module(module), name)
    except Exception as error:
        message = f"welfare.function: cannot import {path}: {error}"
        if isinstance(error, ImportError):
            message += "; install it or add its folder to PYTHONPATH"
        raise ExperimentError(message) from None
    return function
