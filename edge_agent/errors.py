"""The two kinds of error that reach a user, each as one line."""


class FreshedgeError(Exception):
    """A failure whose reason the message states. Commands exit with status 1."""


class BadInputError(FreshedgeError):
    """A fault in a file, flag or argument. Commands exit with status 2."""


class BusyError(FreshedgeError):
    """A refusal by a node that is at one of its limits. The same call may work later."""
