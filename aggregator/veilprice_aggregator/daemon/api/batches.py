"""Counts a batch's reports before it is parsed. Parsed, an empty report takes 40 times its two bytes on the wire."""

_FIXED_BYTES = {1: 8, 5: 4}
_VARINT, _WITH_LENGTH = 0, 2


def has_more_fields(message: bytes, most: int) -> bool:
    """Whether a serialised SubmitReportsRequest may have over `most` reports. Damage is left to the parser."""
    if message.count(b"\x0a") + message.count(b"\x8a") <= most:  # Each report begins with one of these.
        return False
    at = 0
    for _ in range(most):
        key, at = _varint(message, at)
        if (kind := key & 7) in (_VARINT, _WITH_LENGTH):
            value, at = _varint(message, at)
            at += value if kind == _WITH_LENGTH else 0
        else:
            at += _FIXED_BYTES.get(kind, 0)
        if at >= len(message):
            return False
    return True


def _varint(message: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(message[at : at + 10]):
        value |= (byte & 127) << 7 * index
        if byte < 128:
            return value, at + index + 1
    return 0, len(message)
