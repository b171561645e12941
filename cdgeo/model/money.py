"""Parsing of monetary amounts: 1500000USD, $1.5M, EUR 250 000, 1.500.000 €."""

import re
from typing import NamedTuple

from cdgeo.decimals import is_ambiguous, parse_number
from cdgeo.errors import InputError

# The currency codes that each symbol can denote.
_CURRENCY_SYMBOLS = {
    "$": "USD CAD AUD NZD SGD HKD TWD MXN ARS CLP COP UYU BRL",
    "€": "EUR",
    "£": "GBP EGP",
    "¥": "JPY CNY",
    "₹": "INR",
    "₩": "KRW",
    "₪": "ILS",
}
_SCALES = {"": 1.0, "k": 1e3, "thousand": 1e3, "m": 1e6, "mn": 1e6, "mio": 1e6, "million": 1e6, "bn": 1e9}
_GROUP_SEPARATORS = r"\s_'\N{RIGHT SINGLE QUOTATION MARK}"  # between thousands
CURRENCY_PATTERN = rf"[A-Za-z]{{3}}|[{''.join(_CURRENCY_SYMBOLS)}]"
_MONEY_PATTERN = re.compile(
    rf"(?P<before>{CURRENCY_PATTERN})?\s*(?P<number>-?[\d.,][\d.,{_GROUP_SEPARATORS}]*?(?:e\+?\d+)?)\s*"
    rf"(?P<scale>{'|'.join(_SCALES)})\s*(?P<after>{CURRENCY_PATTERN})?",
    re.IGNORECASE,
)


class Money(NamedTuple):
    """An amount and its `currency`: a code, a symbol, or empty if the text has none."""

    amount: float
    currency: str

    def is_in_currency(self, currency: str) -> bool:
        """Return whether this amount's code or symbol is compatible with `currency`."""
        own_currency, other_currency = self.currency, currency.upper()
        return (
            own_currency in ("", other_currency)
            or other_currency in _CURRENCY_SYMBOLS.get(own_currency, "").split()
            or own_currency in _CURRENCY_SYMBOLS.get(other_currency, "").split()
        )


def parse_money(text: str) -> Money | None:
    """Parse `text` as money, or return None. Raise InputError if its separator is ambiguous."""
    match = _MONEY_PATTERN.fullmatch(text.strip())
    if not match or (match["before"] and match["after"]):
        return None
    number = re.sub(f"[{_GROUP_SEPARATORS}]", "", match["number"])
    if is_ambiguous(number):
        if match["scale"]:
            raise InputError(
                f"The separator in {text!r} may be a decimal point or a thousands separator. "
                "Write the amount in full."
            )
        number = re.sub("[.,]", "", number)  # an amount of money does not have three decimals
    try:
        amount = parse_number(number) * _SCALES[match["scale"].lower()]
    except ValueError:
        return None
    return Money(amount, (match["before"] or match["after"] or "").upper())
