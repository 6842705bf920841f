"""The pytest plugin, which pytest finds through the package's entry point."""

from collections.abc import Iterator

import pytest

from veilprice.testing._aggregator import Aggregator


@pytest.fixture
def veilprice_aggregator() -> Iterator[Aggregator]:
    """An in-process Veilprice aggregator, with a clock that the test moves."""
    with Aggregator() as aggregator:
        yield aggregator
