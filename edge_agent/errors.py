"""The two kinds of error that reach a user, each as one line."""


class FreshedgeError(Exception):
    """Something failed for a reason that the message states. Commands exit with status 1."""


class BadInputError(FreshedgeError):
    """A file, flag or argument is wrong. Commands exit with status 2."""


class BusyError(FreshedgeError):
    """A node is at one of its limits. The same call may work later."""
