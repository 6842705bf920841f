"""The SDK's log. No message holds a feature's value, a customer's key, a price or a quantity."""

import logging
import time

logger = logging.getLogger("veilprice")

_REPEAT_SECONDS = 60
_REMEMBERED = 100


class Warnings:
    """Logs each distinct warning at most once a minute, so that an outage cannot flood the app's log."""

    def __init__(self, campaign: str) -> None:
        self._campaign = campaign
        self._quiet_until: dict[str, float] = {}

    def warn(self, message: str) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(message, now):
            return
        if len(self._quiet_until) >= _REMEMBERED:
            self._quiet_until.clear()
        self._quiet_until[message] = now + _REPEAT_SECONDS
        logger.warning("campaign %r: %s", self._campaign, message)
