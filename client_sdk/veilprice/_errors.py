"""The SDK's exception tree."""


class VeilpriceError(Exception):
    """The base of every error that the SDK raises."""


class SheetError(VeilpriceError):
    """A price sheet is malformed, wrongly signed or outside the client's limits."""
