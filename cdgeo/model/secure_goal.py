"""The warning time that barrier lines must secure."""

import math
from typing import TYPE_CHECKING, NamedTuple, Self

from cdgeo import units
from cdgeo.errors import InputError

if TYPE_CHECKING:
    from cdgeo.arrays import Floats


class SecureGoal(NamedTuple):
    """A fraction of the on-road warning time, or seconds. An `amount` of 0 disables barrier lines."""

    amount: float
    is_fraction: bool

    @classmethod
    def parse(cls, value: object) -> Self:
        """Parse "90%", 0.9, "20s" or "none"."""
        text = str(value).strip().lower()
        if text in ("none", "false"):
            return cls(0.0, True)
        try:
            if units.is_duration(text):
                goal = cls(units.parse_duration(text), False)
            else:  # a unitless number above 1 is rejected, as it could be a percentage or seconds
                goal = cls(units.parse_grade(text), True)
        except InputError:
            goal = cls(math.nan, True)
        if not 0 < goal.amount < math.inf:
            raise InputError(
                f"Cannot read {value!r} as the warning time to secure. Write a percentage of the on-road "
                "warning time, such as 90%; a time, such as 20s; or none."
            )
        return goal

    def to_seconds(self, on_road_s: Floats, response_s: Floats) -> Floats:
        """Return each target's goal in seconds, given `on_road_s` and `response_s`, which may be NaN."""
        import numpy as np

        if np.isnan(response_s).all():
            return np.full(len(on_road_s), self.amount * (on_road_s.min() if self.is_fraction else 1.0))
        if not self.is_fraction:
            return np.fmax(response_s, self.amount)
        required_s = np.nan_to_num(response_s, nan=np.nanmax(response_s))
        return np.minimum(required_s, self.amount * on_road_s)

    def __str__(self) -> str:
        if not self.amount:
            return "none"
        return f"{100 * self.amount:.12g}%" if self.is_fraction else f"{self.amount:.12g}s"


NO_LINES = SecureGoal(0.0, True)
