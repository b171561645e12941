"""Aggregate the progress of a command's stages into one overall fraction."""

# The approximate fraction of the remaining run time that each stage takes.
STAGE_FRACTIONS = {
    "Reading the site": 0.2,
    "Compiling": 0.8,
    "Searching": 0.6,
    "Searching again": 0.5,
    "Refining": 0.4,
    "Seeking off-road warning": 0.6,
    "Sweeping": 0.4,
    "Improving": 0.6,
    "Measuring": 0.2,
    "Trying what would help": 0.4,
    "Scoring": 0.2,
    "Placing barrier lines": 0.5,
    "Writing": 0.5,
}
DEFAULT_STAGE_FRACTION = 0.08  # for a stage that is not in STAGE_FRACTIONS


class ProgressAggregator:
    """Assigns each stage a fraction of the remainder, so progress is monotonic for any stage order."""

    def __init__(self) -> None:
        self._stage, self._done, self._start, self._end = "", 0.0, 0.0, 0.0

    def update_progress(self, stage: str, done: float) -> float:
        """Return the command's completed fraction. If `done` falls by over half, `stage` has restarted."""
        if stage != self._stage or done < self._done / 2:
            self._start, self._done = self._end, 0.0
            self._end += (1 - self._end) * STAGE_FRACTIONS.get(stage, DEFAULT_STAGE_FRACTION)
        self._stage, self._done = stage, max(self._done, done)
        return self._start + (self._end - self._start) * self._done
