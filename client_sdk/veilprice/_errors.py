"""The SDK's exception tree."""


class VeilpriceError(Exception):
    """The base of every error that the SDK raises."""


class ArgumentError(VeilpriceError, ValueError):
    """The app passed a value that the SDK cannot use."""


class ClosedError(VeilpriceError):
    """The client was used after `close`."""


class SheetError(VeilpriceError):
    """A price sheet is malformed, wrongly signed, out of date or outside the client's limits."""


class PriceError(VeilpriceError):
    """No valid sheet offered the price that a checkout was shown."""


class UnavailableError(VeilpriceError):
    """The aggregator cannot be reached, or refuses the call."""


class FlushTimeoutError(UnavailableError, TimeoutError):
    """`flush` ran out of time. The reports are still queued."""


class StateError(VeilpriceError):
    """The state folder cannot be used. The client logs this and goes on quoting, so apps never see it."""
