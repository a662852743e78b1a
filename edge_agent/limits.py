"""How large things may be. `docs/limits.md` gives the same figures to users."""

MAX_POLICY_BYTES = 8 * 2**20
MAX_PAYLOAD_BYTES = 2**20
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_BATCH_SENSORS = 10_000
MAX_LINE_CHARACTERS = 16 * 2**20
MAX_ROW_READS = 1_000_000_000
MAX_LOG_EPOCHS = 50_000_000
