"""Help with a misspelt name."""

from collections.abc import Iterable
from difflib import get_close_matches


def did_you_mean(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """The tail of an error message that names the nearest choice, if one is near."""
    spelt = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), spelt, n=1, cutoff=cutoff)
    return f"; did you mean {spelt[nearest[0]]!r}?" if nearest else ""
