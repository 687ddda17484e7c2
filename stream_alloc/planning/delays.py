"""The trade between a noisy outcome now and a precise one later."""

from dataclasses import replace
from math import sqrt
from pathlib import Path
from typing import NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import MAX_DEADLINE_BATCHES
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.header import Wanted
from stream_alloc.files.numbers import read_numbers
from stream_alloc.files.tables import Hints, read_table
from stream_alloc.planning.assumptions import PowerAssumptions
from stream_alloc.planning.forecast import Shares, vary
from stream_alloc.policy import welfare_of
from stream_alloc.policy.portable import logbar

MAX_DELAYS = 50
_ALLOWED = {
    "delay": f"a whole number of batches, from 0 to {MAX_DEADLINE_BATCHES:,}",
    "noise_range": "above 0 and at most 2, on the [0, 1] scale",
    "sd": "a positive number",
}


class Noise(NamedTuple):
    """How noisy the outcome is if it is measured `delay` batches late.

    `noise_range` is the paper's ā.
    """

    delay: int
    noise_range: float | None
    sd: float | None


def read_noise(path: Path, hints: Hints) -> tuple[list[Noise], list[str]]:
    """Read a table of delays: its rows in order of delay, and notes on any that were skipped."""
    table = read_table(path, Wanted(["delay"], ["noise_range", "sd"]), hints)
    if len(table.columns) < 2:
        raise UserError(f"{table.name}: it needs a column `noise_range` or `sd`, beside `delay`")
    if len(table.rows) > MAX_DELAYS:
        raise UserError(f"{table.name}: the limit is {MAX_DELAYS} delays")
    rows: list[dict[str, float]] = [{} for _ in table.rows]
    for column, cells in table.columns.items():
        for index, value in enumerate(read_numbers(table, column)):
            if not isinstance(value, float) or not _is_allowed(column, value):
                raise table.error(
                    index, f"{column} must be {_ALLOWED[column]}, not {shorten(cells[index])}"
                )
            rows[index][column] = value
    noises: dict[int, Noise] = {}
    for index, row in enumerate(rows):
        delay = int(row["delay"])
        if delay in noises:
            raise table.error(index, f"the delay {delay} is given twice")
        noises[delay] = Noise(delay, row.get("noise_range"), row.get("sd"))
    return [noises[delay] for delay in sorted(noises)], table.notes.lines()


def with_noise(
    design: Experiment, assumptions: PowerAssumptions, noise: Noise
) -> tuple[Experiment, PowerAssumptions]:
    """The design and the assumptions, if the outcome is measured at this delay.

    With no `sd`, the outcome varies as much as its noise range allows.
    """
    if not noise.sd and not design.outcome.is_bounded:
        raise UserError("the outcome has no `range`, so the table of delays needs a column `sd`")
    low, high = design.outcome.range
    sd = noise.sd or (noise.noise_range or 0) * (high - low) / 2
    elimination = design.elimination
    if elimination.rule == "paper" and noise.noise_range:
        elimination = elimination.model_copy(update={"noise_range": noise.noise_range})
    outcome = design.outcome.model_copy(update={"deadline": noise.delay})
    changed = vary(design, outcome=outcome, elimination=elimination)
    return changed, replace(assumptions, delay=noise.delay, sd=sd)


def regret_bound(
    design: Experiment,
    shares: Shares,
    assumptions: PowerAssumptions,
    gap: float,
    noise_range: float,
) -> float:
    """The paper's bound under delay without its unknown constant, summed over the bins."""
    welfare, a = welfare_of(design), noise_range
    rivals, lipschitz, delta = len(design.treatments) - 1, welfare.lipschitz, gap / welfare.scale

    def in_bin(n: float, m: float) -> float:
        adaptive = (lipschitz * a) ** 2 * rivals / delta * logbar(n * (delta / a) ** 2)
        uniform = sqrt((lipschitz * a) ** 3 * m * rivals * logbar(m * rivals / (lipschitz * a)) * n)
        return min(adaptive, uniform) + m * (rivals + assumptions.delay)

    return sum(
        count * in_bin(assumptions.subjects * share, assumptions.batch_size * share)
        for share, count in shares.items()
    )


def _is_allowed(column: str, value: float) -> bool:
    if column == "delay":
        return value.is_integer() and 0 <= value <= MAX_DEADLINE_BATCHES
    return 1e-30 <= value <= (2 if column == "noise_range" else 1e30)
