from hypothesis import given
from hypothesis import strategies as st

from edge_agent.fleet.groups import Groups


@given(st.lists(st.lists(st.integers())))
def test_groups_read_like_their_lists(lists):
    groups = Groups(lists)
    assert list(groups) == [groups[index] for index in range(len(lists))] == lists
