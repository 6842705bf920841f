"""The Veilprice SDK: personalised prices, with only noisy reports leaving the customer."""

from veilprice._errors import SheetError, VeilpriceError

__all__ = ["SheetError", "VeilpriceError"]
