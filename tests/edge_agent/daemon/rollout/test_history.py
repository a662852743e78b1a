import itertools
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.daemon.rollout import history as ledgers
from edge_agent.daemon.rollout.history import RolloutHistory
from edge_agent.errors import FreshedgeError
from edge_agent.v1.operator_pb2 import Want

NODES = ["root", "barn", "shed"]
STAMPS = map(str, itertools.count())


def push(ledger, sha256, *nodes, decision="refresh"):
    want = Want(decision=decision, sha256=sha256, stamp=next(STAMPS), origin=ledger.nodes[0])
    return ledger.with_push(want, nodes, 0)


def undo(ledger, number=None):
    return ledger.with_rollback(number, Want(stamp=next(STAMPS), origin=ledger.nodes[0]), 0)


def follow(child, parent):
    return child.with_adopted(parent.wanted_of(child.nodes), 0)


def wanted(ledger, decision="refresh"):
    return [(want := ledger.wanted(node, decision)) and want.sha256 for node in ledger.nodes]


def test_rollbacks_go_back_through_both_decisions_to_the_start():
    ledger = push(push(push(RolloutHistory(NODES), "a"), "b", "barn"), "c", decision="replacement")
    assert (wanted(ledger), wanted(ledger, "replacement")) == (["a", "b", "a"], ["c"] * 3)
    for refresh in (["a", "b", "a"], ["a"] * 3, [""] * 3):
        ledger = undo(ledger)
        assert (wanted(ledger), wanted(ledger, "replacement")) == (refresh, [""] * 3)
    with pytest.raises(FreshedgeError, match="nothing to undo"):
        undo(ledger)


def test_a_push_is_undone_by_its_number_only_where_it_stands():
    before = push(push(RolloutHistory(NODES), "a"), "b", "barn")
    after = undo(before, 1)
    assert wanted(after) == ["", "b", ""]
    assert after.wanted("barn", "refresh") == before.wanted("barn", "refresh")
    assert wanted(before) == ["a", "b", "a"]
    for number in (1, 3, 9):
        with pytest.raises(FreshedgeError, match=f"entry {number} is not"):
            undo(after, number)


def test_a_direct_push_stands_until_the_parent_says_something_new():
    root = push(RolloutHistory(NODES), "a")
    barn = push(follow(RolloutHistory(["barn"]), root), "mine")
    assert follow(barn, root) is follow(barn, RolloutHistory(NODES)) is barn
    assert follow(barn, push(root, "b", "shed")) is barn
    assert wanted(undo(barn)) == ["a"]
    barn = follow(barn, push(root, "a"))
    assert wanted(barn) == ["a"]
    with pytest.raises(FreshedgeError, match="roll back at 'root'"):
        undo(barn)


def test_pruning_keeps_what_is_in_force_and_ends_at_the_start(monkeypatch):
    monkeypatch.setattr(ledgers, "MAX_LEDGER_ENTRIES", 10)
    monkeypatch.setattr(ledgers, "MAX_UNDOABLE_PUSHES", 3)
    ledger = push(RolloutHistory(NODES), "old", "shed")
    for number in range(30):
        ledger = push(ledger, f"{number}", "barn")
    assert (len(ledger.entries), len(ledger.files_kept())) == (11, 9)
    seen = [wanted(ledger := undo(ledger))[1:] for _ in range(4)]
    assert seen == [["28", "old"], ["27", "old"], ["", "old"], ["", ""]]


SOME_NODES = st.lists(st.sampled_from(NODES), unique=True)


@given(st.lists(st.none() | SOME_NODES, max_size=20))
def test_the_wants_are_those_of_a_stack_of_pushes(steps):
    ledger, stack = RolloutHistory(NODES), [["", "", ""]]
    for number, nodes in enumerate(steps):
        if nodes is not None:
            ledger = push(ledger, sha256 := str(number), *nodes)
            was = zip(NODES, stack[-1], strict=True)
            stack.append([sha256 if node in (nodes or NODES) else old for node, old in was])
        elif stack[1:]:
            ledger, stack = undo(ledger), stack[:-1]
        assert [sha256 or "" for sha256 in wanted(ledger)] == stack[-1]
        assert {sha256 for row in stack for sha256 in row} - {""} <= ledger.files_kept()


@given(st.lists(st.tuples(st.sampled_from(["push", "undo", "link"]), st.integers(0, 2))))
def test_whatever_went_before_a_push_at_the_root_unites_a_chain(steps):
    chain = [RolloutHistory(NODES[depth:]) for depth in range(3)]
    for number, (step, at) in enumerate(steps):
        if step == "push":
            chain[at] = push(chain[at], str(number % 2))
        elif step == "link" and at:
            chain[at] = follow(chain[at], chain[at - 1])
        elif step == "undo":
            with suppress(FreshedgeError):
                chain[at] = undo(chain[at])
    root = push(chain[0], "0")
    barn = follow(chain[1], root)
    shed = follow(chain[2], barn)
    assert wanted(root) + wanted(barn) + wanted(shed) == ["0"] * 6
    assert shed.wanted("shed", "refresh") == root.wanted("shed", "refresh")
