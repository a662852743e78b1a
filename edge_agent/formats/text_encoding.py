"""The decoding of text that is not Unicode, whose file does not state its Windows code page."""

import codecs
import logging
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from edge_agent.errors import BadInputError

_log = logging.getLogger(__name__)
_WESTERN = "cp1252"
_PAGES = (_WESTERN, *(f"cp{n}" for n in (1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)))
_ESCAPES = "a\\u0041+-~{\x1b$B.\n"
"""ASCII, which encodings that shift or escape read as something else."""

# These patterns are compiled on first use: most files never need them.
_UNDECODED = r"[\udc80-\udcff]"
_WORD = r"[^\x00-@\[-`{-\x7f]+"
_NOT_WESTERN = r"""(?x)
    # Signs that Western names seldom hold, and letters whose bytes are Turkish or Slavic ones.
    [^\x00-\x7fÀ-ÏÑ-Üß-ïñ-üŒœ°µ²³ºª€£§©®™·«»±…\xa0\u2013\u2014\u2018\u2019\u201c-\u201e]
    # The letters of other scripts come in runs.
  | [^\x00-\x7f\xa0]{4} | [^\x00-\x7f\xa0À-ÿ]{3}
  | (?<![A-Za-z\x80-\uffff])[^\x00-\x7f\xa0]{2,3}+(?![A-Za-z])
  | (?<![A-Za-zÀ-ÿ])[À-ÿ](?<![àåéèöøÀÅÄÉÖØ\xd7\xf7])(?![A-Za-zÀ-ÿ])
    # What is left of a UTF-8 letter.
  | [a-z][ÂÃ] | Ã(?![EOSeo]) | Â[^A-Za-z]
    # Central European letters show as Western ones in places where those do not stand.
  | (?i: [aeo]è | è[aiouáí] | [a-mo-z][ºª£] | [ºª£](?![cf]\b)[a-z] | (?<!m)³ | ³[a-z] | œ(?![uil])
       | [^ds]ì | ì[a-z] | [aeiouá]ø | ø[aeiouíá] | õ(?!e) | (?<![çhm])ã(?![eo]) | ò[aeiou]
       | (?<![oi])ù | ñ(?![aeiouáéíóú]) | [aeiouœ]æ | iê | ê(?![a-z])(?<!cê)
    )
"""


def check_encoding(name: str) -> str:
    """`name`, if it is that of a code page or of a form of Unicode."""
    with suppress(LookupError, ValueError):
        if _is_unicode(name) or _ESCAPES.encode().decode(name) == _ESCAPES:
            return name
    raise ValueError(f"{name!r:.60} is not a code page, such as cp1250, cp1251 or cp932")


def _is_unicode(name: str) -> bool:
    return codecs.lookup(name).name.startswith(("utf-8", "utf-16", "utf-32"))


@dataclass(frozen=True)
class Clues:
    """The evidence for a file's code page, should it be in one."""

    stated: str | None
    how_to_state: str
    """The flag or key, with `{}` for the code page."""
    names: Collection[str] = ()
    """Names that the file is likely to hold."""
    statement: str | None = None
    """A pattern by which the file may state its own code page, near its start."""


class Decoder:
    """A decoder of a file's blocks, which come as UTF-8 with the other bytes escaped.

    Without `clues` the file must be Unicode.
    """

    def __init__(self, path: Path, clues: Clues | None) -> None:
        self._path = path
        self._clues = clues
        self._pages = list(_PAGES)
        self._is_certain = self._is_utf8 = False
        self._first_line = 0
        """Of the first byte that is not UTF-8."""
        if clues and clues.stated:
            self._take(clues.stated)

    def decode(self, block: str, line: int) -> str:
        """The text of a block that starts at this line."""
        statement = self._clues.statement if self._clues and line == 1 else None
        if statement and (stated := re.search(statement, block)):
            try:
                self._take(check_encoding(stated[1]))
            except ValueError as error:
                at = line + block.count("\n", 0, stated.end())
                raise self._fault(at, f"encoding: {error}") from None
        return block if block.isascii() else self._decode(block, line)

    def _take(self, stated: str) -> None:
        self._pages, self._is_certain = [stated], True
        if _is_unicode(stated):
            self._clues = None

    def _decode(self, block: str, line: int) -> str:
        is_first = not self._first_line
        if is_first:
            if not (found := re.search(_UNDECODED, block)):
                self._is_utf8 = True
                return block
            self._first_line = line + block.count("\n", 0, found.start())
        if self._clues is None:
            raise self._fault(self._first_line, "not UTF-8 text; save the file as UTF-8")
        if (is_first or not self._is_certain) and self._is_damaged(block):
            cause = "not UTF-8 text, as other parts of the file are; mend this line"
            raise self._fault(self._first_line, cause)
        raw = block.encode(errors="surrogateescape")
        if len(self._pages) > 1 or not self._is_certain:
            self._narrow(raw, line, self._clues, is_first=is_first)
        try:
            return raw.decode(self._pages[0])
        except UnicodeError as error:
            line += raw.count(b"\n", 0, getattr(error, "start", 0))
            raise self._fault(line, f"not {self._pages[0]} text") from None

    def _is_damaged(self, block: str) -> bool:
        """A word in a code page is now and then valid UTF-8 by chance, but most are not."""
        words = _words([block])
        broken = sum(bool(re.search(_UNDECODED, word)) for word in words)
        whole = len(words) - broken
        return self._is_utf8 or whole > broken or (whole == broken and not self._is_certain)

    def _narrow(self, raw: bytes, line: int, clues: Clues, *, is_first: bool) -> None:
        """Keep the code pages that give the most known words, and agree on all the others."""
        cells = dict.fromkeys(re.split(rb'[\s,;"]', raw))
        sample = b"\n".join(cell for cell in cells if not cell.isascii())
        readings = {}
        for page in self._pages:
            with suppress(UnicodeError):
                readings[page] = sample.decode(page)
        known = {page: _words([text]) & self._known_words for page, text in readings.items()}
        most = max(map(len, known.values()), default=0)
        best = {page: text for page, text in readings.items() if len(known[page]) == most}
        if (most or self._is_certain) and len(set(best.values())) == 1:
            page = next(iter(best))
            self._is_certain, reason = True, "in which it has the fleet's names"
        elif _WESTERN in best and not re.search(_NOT_WESTERN, best[_WESTERN]):
            # Whole words could be secrets.
            signs = " ".join(sorted(sign for sign in set(best[_WESTERN]) if not sign.isascii()))
            page, other = _WESTERN, clues.how_to_state.format("cp1250")
            reason = f"with {signs}; if that is wrong, name the code page, as with {other}"
        else:
            raise self._unclear(raw, line, clues)
        self._pages = [other for other, text in best.items() if text == best[page]]
        if is_first:
            _log.warning("%s: not UTF-8, so it is read as %s, %s", self._path, page, reason)

    @cached_property
    def _known_words(self) -> set[str]:
        return _words(self._clues.names if self._clues else ())

    def _unclear(self, raw: bytes, line: int, clues: Clues) -> BadInputError:
        text = raw.decode(_WESTERN, "replace")
        found = re.search(_NOT_WESTERN, text) or re.search(r"[^\x00-\x7f]", text)
        return self._fault(
            line + text.count("\n", 0, found.end() - 1 if found else 0),
            "not UTF-8 text, and its code page is unclear; save the file as UTF-8, or name the code"
            f" page, as with {clues.how_to_state.format('cp1251')} (cp1252 is Western, cp1250"
            " Central European, cp1251 Cyrillic, cp932 Japanese, cp936 Chinese, cp949 Korean)",
        )

    def _fault(self, line: int, cause: str) -> BadInputError:
        return BadInputError(f"{self._path}, line {line}: {cause}")


def _words(texts: Iterable[str]) -> set[str]:
    """The words that are not plain ASCII."""
    words = {word for text in texts if not text.isascii() for word in re.findall(_WORD, text)}
    return {word for word in words if not word.isascii()}
