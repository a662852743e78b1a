from edge_agent.daemon.digests import SourceDigests
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec


def digests(*sources, node="a"):
    nodes = [{"name": "a"}, {"name": "b", "parent": "a"}]
    sensors = [{"name": f"s{n}", "node": node, "source": url} for n, url in enumerate(sources)]
    return SourceDigests(Fleet(FleetSpec(node=nodes, sensor=sensors)))


def test_each_digest_leads_back_to_its_item_and_no_other_to_any():
    found = digests(*(f"http://localhost/{n}" for n in range(100)))
    assert [found.item_of(digest) for digest in found.of_item] == list(range(100))
    assert [found.item_of(digest) for digest in (0, found.of_item[0] + 1, 2**64 - 1)] == [None] * 3
    assert digests().item_of(1) is None


def test_the_same_url_at_another_node_is_another_source():
    assert digests("http://localhost/").of_item != digests("http://localhost/", node="b").of_item


def test_a_password_counts_only_where_nothing_else_tells_sources_apart():
    one, other = "http://me:one@host:81/a:b@c", "http://me:other@host:81/a:b@c"
    assert digests(one).of_item == digests(other).of_item
    assert digests(one).of_item != digests(one.replace("me", "you")).of_item
    assert digests("http://host:81/a@b").of_item != digests("http://host:82/a@b").of_item
    both, swapped = digests(one, other), digests(other, one)
    assert [swapped.item_of(digest) for digest in both.of_item] == [1, 0]


async def test_a_stored_sample_is_not_restored_for_another_nodes_source(fleet, start, tmp_path):
    tree, state = {"root": None, "barn": "root"}, tmp_path / "state"
    root = await start(fleet({n: {"node": "root"} for n in "ab"}, tree), "root", state=state)
    await root.read_many("a", "b")
    await root.stop()
    moved = fleet({"a": {"node": "root"}, "b": {"node": "barn"}}, tree)
    node = (await start(moved, "root", state=state)).node
    assert list(map(node.topology.item_name, node.cache.latest)) == ["a"]
