import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from edge_agent.daemon.storage import log_blocks
from edge_agent.daemon.storage.request_log import RequestLog, block_of_reads


@given(st.lists(st.text(), min_size=1, unique=True))
@example(["温度", '"a\\b"', "=1", "🌡\u2028"])
def test_any_names_come_back_as_they_went_in(names):
    encoded = block_of_reads(np.arange(len(names)), names, 1, 0)
    (block,) = log_blocks.decode("segment", RequestLog.format.magic + encoded, RequestLog.format)
    assert block.columns(0) == (list(range(len(names))), names, [1] * len(names))
