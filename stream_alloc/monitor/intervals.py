"""How long a pause between events is too long, learnt from the pauses before it."""

# A pause is remembered for this many times its length: a nightly job's for weeks, an hour's
# outage for a day.
_MEMORY = 20
_MARGIN = 4
_PAUSES_NEEDED = 3


class IntervalTracker:
    """Learns the usual pause from the times of past events. Repeats and older times are ignored."""

    def __init__(self) -> None:
        self.last: float | None = None
        self._pauses_needed = _PAUSES_NEEDED
        self._pauses: list[tuple[float, float]] = []  # length and end; longer and older ones first

    @property
    def longest_ordinary_pause(self) -> float | None:
        """The longest silence that is still ordinary, once enough have been seen."""
        return _MARGIN * self._pauses[0][0] if self._pauses_needed <= 0 else None

    def note(self, time: float | None) -> None:
        if time is None or (self.last is not None and time <= self.last):
            return
        if self.last is not None:
            pause = time - self.last
            self._pauses = [
                (length, end)
                for length, end in self._pauses
                if length > pause and time - end < _MEMORY * length
            ]
            self._pauses.append((pause, time))
            self._pauses_needed -= 1
        self.last = time
