"""The price lists of open visits. Each is stored once, so that a visit's size does not grow with its list."""

from veilprice._state.database import Connection
from veilprice._state.visit import Quoted, checked, unchecked
from veilprice.protocol.price_list import Items, PriceList
from veilprice.v1 import aggregator_pb2 as pb

_REMEMBERED = 4


class Lists:
    """Call each method inside a transaction."""

    def __init__(self, campaign: str) -> None:
        self._campaign = campaign
        self._read: dict[bytes, PriceList] = {}

    def keep(self, connection: Connection, price_list: PriceList) -> None:
        """Stores a list unless it is there already, and then drops those that no visit needs."""
        digest = price_list.digest
        if not connection.execute("SELECT 1 FROM lists WHERE digest = ?", (digest,)).fetchone():
            connection.execute("DELETE FROM lists WHERE digest NOT IN (SELECT list FROM visits WHERE list NOT NULL)")
            stored = checked(price_list.encode().SerializeToString())
            connection.execute("INSERT INTO lists VALUES (?, ?)", (digest, stored))
        if digest not in self._read:
            self._remember(digest, price_list)

    def items(self, connection: Connection, quoted: Quoted) -> Items:
        """Empty if the quote's list is damaged."""
        if not (digest := quoted.price_list):
            return Items.of_one(self._campaign, quoted.price, quoted.price_decimals, quoted.currency)
        if digest not in self._read:
            (stored,) = connection.execute("SELECT (SELECT list FROM lists WHERE digest = ?)", (digest,)).fetchone()
            if (data := unchecked(stored)) is None:
                connection.execute("DELETE FROM lists WHERE digest = ?", (digest,))
                return Items()
            self._remember(digest, PriceList.decode(pb.PriceList.FromString(data)))
        return self._read[digest].at(quoted.price)

    def _remember(self, digest: bytes, price_list: PriceList) -> None:
        if len(self._read) >= _REMEMBERED:
            del self._read[next(iter(self._read))]
        self._read[digest] = price_list
