"""How `error` is shared, so that it still holds when treatments are added."""

from collections.abc import Sequence

_NEWCOMERS_SHARE = 0.05


def share_of_error(joined: Sequence[int], winner: int, loser: int) -> float:
    """The part of the loser's chance of being wrongly eliminated that goes to this winner.

    `joined` holds, for each treatment, how many there were once it had joined the season.
    """
    if winner < joined[loser]:
        return (1 - _NEWCOMERS_SHARE) / (joined[loser] - 1)
    order = winner - joined[loser] + 1
    return _NEWCOMERS_SHARE / (order * (order + 1))
