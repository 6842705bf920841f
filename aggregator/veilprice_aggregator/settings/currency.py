"""Currencies' minor units, from ISO 4217."""

from decimal import Decimal

import iso4217

CENT = Decimal("0.01")


def is_known(currency: str) -> bool:
    return currency.upper() in iso4217.raw_table


def minor_decimals(currency: str) -> int | None:
    """2 for "USD" and 0 for "JPY". None for what has no minor unit, such as gold, or is no ISO 4217 code."""
    decimals = str(iso4217.raw_table.get(currency.upper(), {}).get("CcyMnrUnts"))
    return int(decimals) if decimals.isdigit() else None


def minor_unit(currency: str, default: Decimal = CENT) -> Decimal:
    """0.01 for "USD" and 1 for "JPY"."""
    decimals = minor_decimals(currency)
    return default if decimals is None else Decimal(1).scaleb(-decimals)


def similar(currency: str) -> list[str]:
    """The codes that differ from it in one letter."""
    codes = (code for code in iso4217.raw_table if code and len(code) == len(currency))
    return sorted(code for code in codes if sum(a != b for a, b in zip(code, currency.upper(), strict=True)) == 1)[:3]
