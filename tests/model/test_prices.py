"""Tests of parsing prices and monetary amounts."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdgeo
from cdgeo.api.parameter_files import read_prices
from cdgeo.api.settings import read_settings
from cdgeo.errors import InputError
from cdgeo.model.costs import Budget, Prices
from tests import tiny

EUROS = Prices("EUR", 1000, 400, 8000, 30000)


@pytest.mark.parametrize(
    "text",
    [
        "1500000EUR",
        "1500000 eur",
        "EUR 1500000",
        "€1,500,000",
        "1.500.000 €",
        "1 500 000 EUR",
        "1.5e6EUR",
        "1'500'000 EUR",
        "1\N{NO-BREAK SPACE}500\N{NO-BREAK SPACE}000,00 €",
        "15,00,000 EUR",
        "€1,500,000.00",
        "€1.5M",
        "1,5 Mio EUR",
        "1500k EUR",
        "1.5 million EUR",
        "1.5mEUR",
    ],
)
def test_budget_parses_common_money_formats(text):
    assert Budget.parse(text).to_road_units(EUROS) == Budget(1500, False)


@given(st.integers(1, 10**10), st.sampled_from([",", ".", " ", "'", ""]))
def test_budget_parses_integer_with_any_thousands_separator(amount, separator):
    budget = Budget.parse(f"{amount:,} EUR".replace(",", separator))
    assert budget == Budget.parse(str(budget)) == Budget(amount, False, "EUR")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1500000USD", "1,500,000 USD, but the prices are in EUR"),
        ("$20k", "prices are in EUR"),
        ("1.500M EUR", "decimal point or a thousands separator"),
        ("-5 EUR", "more than zero"),
        ("1,500", "Cannot read"),
        ("EUR", "Cannot read"),
        ("1.2.3 EUR", "Cannot read"),
        ("1e999 EUR", "Cannot read"),
    ],
)
def test_invalid_monetary_budget_is_rejected(text, message):
    with pytest.raises(InputError, match=message):
        read_settings("design", {"budget": text, "prices": EUROS._asdict()})


def test_monetary_budget_without_prices_is_rejected_before_search():
    for run, option in ((cdgeo.design, "budget"), (cdgeo.sweep, "budgets")):
        with pytest.raises(InputError, match=r"no prices.*cdgeo example prices"):
            run(tiny.build_site(), progress=pytest.fail, **{option: "2000000USD"})


@pytest.mark.parametrize(
    ("text", "expected_m"),
    [
        ("€500,000,€1,000,000", [500, 1000]),
        ("500,000 EUR, 1M EUR; 1200m", [500, 1000, 1200]),
        ("500,800,900", [500, 800, 900]),
    ],
)
def test_budget_list_accepts_comma_thousands_separators(text, expected_m):
    budgets = read_settings("sweep", {"budgets": text, "prices": EUROS._asdict()}).budgets
    assert [budget.to_road_units(EUROS).amount for budget in budgets] == expected_m


@pytest.mark.parametrize(
    "content",
    [
        tiny.PRICES.encode(),
        tiny.PRICES.replace("\n", "\r\n").encode("utf-8-sig"),
        tiny.PRICES.replace("\n", "\r").encode("utf-16"),
        tiny.PRICES.replace('"EUR"', "“eur”").replace("8000", '"8,000 €"').upper().encode(),
        f"[prices]\n{tiny.PRICES}".encode(),
    ],
)
def test_read_prices_accepts_encodings_and_format_variants(content, tmp_path):
    (tmp_path / "prices.toml").write_bytes(content)
    assert read_prices(tmp_path / "prices.toml") == EUROS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gate = 30000", "", "gate must be given"),
        ("closure", "closures", "'closures' is not a known key. Is closure meant"),
        ("400", "-400", "barrier_line_m is -400, but it should be greater than or equal to 0"),
        ("1000", "0", "road_m is 0, but it should be greater than 0"),
        ("8000", "8,000", "Cannot read `closure = 8,000`"),
        ("8000", "8.000", "thousands or decimals"),
        ("8000", '"dear"', "closure is 'dear'"),
        ("8000", "nan", "closure is nan"),
        ("8000", "true", "closure is True"),
        ("8000", '"1.500k"', r"closure is invalid\. The separator .* in full\.$"),
        ("8000", '"8000 USD"', "the currency is EUR"),
        ('"EUR"', '"=cmd()"', "currency is '=cmd.*, but it should be a code"),
    ],
)
def test_read_prices_error_names_invalid_entry(old, new, message, tmp_path):
    (tmp_path / "prices.toml").write_text(tiny.PRICES.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_prices(tmp_path / "prices.toml")


def test_read_prices_error_names_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read the prices from .*rates\.toml"):
        read_prices(tmp_path / "rates.toml")
