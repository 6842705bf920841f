"""The protocol's limits, which client and aggregator both enforce."""

MAX_FEATURES = 16
MAX_CELLS = 4096
MAX_SLOTS = 4096
MAX_ARMS = 8
MAX_ITEMS = 1000
MAX_ITEM_NAME_LENGTH = 200
MAX_LIST_LEVELS = 50
MAX_SIGNATURES = 8
MAX_MESSAGE_BYTES = 4 * 1024 * 1024

MIN_EPSILON = 0.001
MAX_EPSILON = 20.0

# A visit must outlast the work of quoting it, or the time of its report would show how long that work took.
MIN_WINDOW_SECONDS = 0.1

MAX_CURRENCY_LENGTH = 16
MAX_PRICE_DECIMALS = 9
MAX_PRICE_UNITS = 10**15  # Exact in a double.
MAX_MAGNITUDE = 1e18  # No product of a sheet's numbers can overflow.
MAX_VERSION = 2**63 - 1
RESTORE_LEAP = 1_000_000  # Sheet versions rise by more than this only when a store is restored.
MAX_TIME = 253_402_300_799  # The end of the year 9999.

ID_BYTES = 16

MILLION = 1_000_000
MAX_CONTROL_PER_MILLION = 990_000
MAX_TICKET_LENGTH = 200  # Stripe drops a longer client_reference_id.
MAX_TICKET_SLOTS = 24
MAX_ORDER_LENGTH = 1000
