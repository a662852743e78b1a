import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

from edge_agent.daemon.runtime import scheduling
from edge_agent.daemon.runtime.scheduling import paced


def slow(pieces):
    """Each piece takes more than a slice of the processor's time."""
    for piece in range(pieces):
        until = time.thread_time() + 0.001
        while time.thread_time() < until:
            pass
        yield piece


async def test_the_loop_takes_a_turn_between_two_slices(monkeypatch):
    monkeypatch.setattr(scheduling, "LONGEST_PAUSE_SECONDS", 60)
    loop, events = asyncio.get_running_loop(), []

    def work():
        for piece in paced(slow(20), loop):
            events.append(piece)
            loop.call_soon_threadsafe(events.append, "read")

    await asyncio.to_thread(work)
    assert events == [event for piece in range(20) for event in (piece, "read")]


def test_the_work_goes_on_though_the_loop_stands_still_or_is_closed():
    loop = asyncio.new_event_loop()
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(list, paced(slow(3), loop)).result() == [0, 1, 2]
        loop.close()
        assert thread.submit(list, paced(slow(3), loop)).result() == [0, 1, 2]
