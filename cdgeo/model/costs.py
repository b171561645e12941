"""Unit prices, the budget, and the single test of whether a cost is within the budget."""

import math
from typing import Any, NamedTuple, Self

from cdgeo import units
from cdgeo.errors import InputError
from cdgeo.model.money import Money, parse_money
from cdgeo.model.vehicle import Amount

_SUM_TOLERANCE = 1e-11  # the relative rounding error between sums of the same costs in different orders


class Prices(NamedTuple):
    """The unit price of each kind of work item. The defaults are weights in metres of new road."""

    currency: str | None = None
    road_m: float = 1.0
    barrier_line_m: float = 0.5
    closure: float = 10.0
    gate: float = 40.0

    def compute_cost(self, *, line_m: Any = 0.0, n_closures: Any = 0, n_gates: Any = 0) -> Any:
        """Return the cost of `line_m` of barrier line, closures and gates, in metres of new road."""
        return (line_m * self.barrier_line_m + n_closures * self.closure + n_gates * self.gate) / self.road_m

    def to_money(self, cost: Amount) -> Amount:
        """Convert `cost` to money, or to NaN if `currency` is None."""
        return cost * (self.road_m if self.currency else math.nan)

    def format_cost(self, cost: float) -> str:
        """Format `cost` as money if `currency` is set, and otherwise as metres of road."""
        return f"{self.to_money(cost):,.0f} {self.currency}" if self.currency else f"{cost:,.0f} m of road"


class Budget(NamedTuple):
    """Metres of cost, a multiple of the cheapest network's cost, or money."""

    amount: float
    is_multiple: bool
    currency: str = ""

    @classmethod
    def parse(cls, value: units.Quantity) -> Self:
        """Parse "2x", "12km", "1500000USD" or a number of metres."""
        is_multiple = units.is_multiple(value)
        try:
            amount, currency = units.parse_multiple(value) if is_multiple else units.parse_length(value), ""
        except InputError:
            money = parse_money(value) if isinstance(value, str) else None
            if not (money and money.currency and math.isfinite(money.amount)):
                raise InputError(
                    f"Cannot read {value!r} as a budget. Write a length of road, such as 12km; a multiple of "
                    "the cheapest network, such as 1.5x; or with --prices, money, such as 1500000USD."
                ) from None
            amount, currency = money
        return cls(units.require_positive(amount, "budget"), is_multiple, currency)

    def to_road_units(self, prices: Prices) -> Self:
        """Convert a monetary budget to metres of road. Raise InputError unless `prices` has its currency."""
        if not self.currency:
            return self
        amount_text = f"{self.amount:,.0f} {self.currency}"
        if prices.currency is None:
            raise InputError(
                f"The budget is money, {amount_text}, but there are no prices. Give your rates with "
                "--prices; `cdgeo example prices` writes a file to edit."
            )
        if not Money(self.amount, self.currency).is_in_currency(prices.currency):
            raise InputError(
                f"The budget is {amount_text}, but the prices are in {prices.currency}. Use one currency."
            )
        return type(self)(self.amount / prices.road_m, is_multiple=False)

    def to_metres(self, min_cost: float) -> float:
        """Return the budget in metres for the cheapest network's `min_cost`. Call `to_road_units` first."""
        assert not self.currency
        return self.amount * min_cost if self.is_multiple else self.amount

    def __str__(self) -> str:
        if self.currency:
            return f"{self.amount:.2f}{self.currency}"
        return f"{self.amount!r}{'x' if self.is_multiple else 'm'}"


def compute_road_cost(new_cost: Amount, is_existing: Any, reuse_cost: float) -> Amount:
    """Return the cost of one or many roads: `new_cost`, times `reuse_cost` where `is_existing`."""
    return new_cost * (is_existing * reuse_cost + (1 - is_existing))  # type: ignore[no-any-return]


def compute_cost_limit(budget: float) -> float:
    """Return the minimum cost that is over `budget`, for comparisons in kernels."""
    return math.nextafter(budget * (1 + _SUM_TOLERANCE), math.inf)


def is_within_budget(cost: float, budget: float) -> bool:
    """Return whether `cost` is at most `budget`, allowing for rounding error."""
    return bool(cost < compute_cost_limit(budget))
