"""`freshedge retrain`."""


def retrain() -> None:
    """To be written."""
