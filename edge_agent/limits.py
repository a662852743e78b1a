"""The limits on sizes and times. `docs/limits.md` gives the same figures to users."""

from typing import NamedTuple

# Reads
MAX_PAYLOAD_BYTES = 2**20
MAX_NAME_CHARACTERS = 8_192
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_BATCH_SENSORS = 10_000
MAX_READ_REQUEST_BYTES = 4 * 2**20
MAX_QUEUED_READS = 200_000
MAX_WAITING_READS = 50_000
MAX_WATCHES = 256
MAX_WATCHED_SENSORS = 100_000

# Connections
MAX_PORT_CONNECTIONS = 10_000
NEW_CONNECTION_SECONDS = 0.5
"""A connection has so long to speak before it must make way for a newer one."""
SMALL_MESSAGE_BYTES = 2**15
"""A request or a reply up to this size is not counted, and is never shed for its size."""


class ConnectionLimits(NamedTuple):
    """The limits on what slow and idle peers may cost a node."""

    connections: int = MAX_PORT_CONNECTIONS
    """On each port, if the limit on open files allows."""
    request_seconds: float = 20
    """For a handshake and a request."""
    idle_seconds: float = 65
    """Over a minute, so that a poll each minute does not meet the closing of its connection."""
    idle_channel_seconds: float = 3600
    """Longer than gRPC's clients keep one themselves, because they log each that a server ends."""
    stall_seconds: float = 60
    """For a reply of which nothing is taken."""
    yield_seconds: float = 10
    """The same, when another reply needs its room."""
    room_seconds: float = 2
    """How long a large reply waits for room before it is shed."""
    unsent_reply_bytes: int = 96 * 2**20
    request_bytes: int = 32 * 2**20
    """Of the large requests that HTTP connections hold."""


# Fleets
MAX_FLEET_SENSORS = 1_000_000
MAX_FLEET_NODES = 20_000
MAX_TREE_LEVELS = 100
MAX_FLEET_FILE_CHARACTERS = 2**27
MAX_CAPACITY = 10**9

# Request logs
MAX_LINE_CHARACTERS = 16 * 2**20
MAX_ROW_READS = 1_000_000_000
MAX_LOG_EPOCHS = 50_000_000
MAX_LOG_KEYS = 5_000_000
MAX_LOG_KEY_CHARACTERS = 2**28
"""Of all distinct keys together."""
MAX_LOG_PULLS = 4

# Policies
MAX_POLICY_BYTES = 8 * 2**20
MAX_POLICY_OPERATORS = 1000
MAX_POLICY_MEMORY_BYTES = 256 * 2**20
MAX_SIGNATURE_BYTES = 4096
MAX_LEDGER_ENTRIES = 200
MAX_UNDOABLE_PUSHES = 32
MAX_WAIT_SECONDS = 86_400
MAX_VETTING_SECONDS = 100
MIN_STAGE_EPOCHS = 25
MAX_STAGE_EPOCHS = 1_000_000
