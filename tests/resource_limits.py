"""A full disk, or no file descriptor to spare, for the test's own process."""

import resource
from contextlib import contextmanager


@contextmanager
def lowered(limit, value):
    """Within this block the process has this soft limit."""
    earlier = resource.getrlimit(limit)
    resource.setrlimit(limit, (value, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(limit, earlier)
