"""Why a call fails, in terms that gRPC and Connect share."""

import math
from enum import Enum

from grpc import StatusCode

BUSY_SECONDS = 0.25
OUTAGE_SECONDS = 0.5


class Cause(Enum):
    """Each has a label for metrics, and the status code that the caller sees."""

    MALFORMED = "malformed", StatusCode.INVALID_ARGUMENT
    BAD_TICKET = "bad_ticket", StatusCode.INVALID_ARGUMENT
    HIDDEN_SALES = "hidden_sales", StatusCode.FAILED_PRECONDITION
    TOO_LARGE = "too_large", StatusCode.RESOURCE_EXHAUSTED
    TOO_SLOW = "too_slow", StatusCode.DEADLINE_EXCEEDED
    UNSUPPORTED = "unsupported", StatusCode.UNIMPLEMENTED
    UNAUTHENTICATED = "unauthenticated", StatusCode.UNAUTHENTICATED
    BAD_SIGNATURE = "bad_signature", StatusCode.INVALID_ARGUMENT
    WRONG_ORIGIN = "wrong_origin", StatusCode.PERMISSION_DENIED
    NOT_FOUND = "not_found", StatusCode.NOT_FOUND
    RATE_LIMITED = "rate_limited", StatusCode.RESOURCE_EXHAUSTED
    OVERLOADED = "overloaded", StatusCode.RESOURCE_EXHAUSTED
    DRAINING = "draining", StatusCode.UNAVAILABLE
    UNAVAILABLE = "unavailable", StatusCode.UNAVAILABLE

    def __init__(self, label: str, code: StatusCode) -> None:
        self.label, self.code = label, code


class RefusedError(Exception):
    """Its text is for the caller. With `retry_after`, the same call may succeed that many seconds later."""

    def __init__(self, cause: Cause, text: str, retry_after: float = 0) -> None:
        super().__init__(text)
        self.cause, self.retry_after_ms = cause, math.ceil(retry_after * 1000)
