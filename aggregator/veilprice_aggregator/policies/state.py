"""A policy's saved state: named arrays in NumPy's .npz format, with a version, and never a pickle."""

import io
import zipfile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from veilprice_aggregator.errors import StoreError


def pack(policy: str, version: int, **arrays: ArrayLike) -> bytes:
    named: dict[str, Any] = {"policy": policy, "version": version, **arrays}
    buffer = io.BytesIO()
    np.savez(buffer, **named)
    return buffer.getvalue()


def unpack(data: bytes, policy: str, version: int) -> dict[str, NDArray[Any]]:
    """The arrays, if `policy` wrote them in this `version` or an earlier one."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        writer, found = str(arrays["policy"]), int(arrays["version"])
    except (ValueError, KeyError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise StoreError(f"the saved state of the {policy} policy is damaged; restore a backup") from error
    if writer != policy:
        raise StoreError(f"the saved state is that of the {writer} policy, not of {policy}")
    if found > version:
        raise StoreError(f"the saved {policy} state has version {found}, from a newer Veilprice; upgrade this one")
    return arrays
