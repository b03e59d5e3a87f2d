"""Names and labels that differ only in letter case, Unicode form, white space or a final stop."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from bpiree_dist.model.arrays import Array

logger = logging.getLogger("bpiree_dist")

_MOST_SHOWN = 5


def folded(text: str) -> str:
    """What all spellings of a word have in common."""
    words = unicodedata.normalize("NFKC", text).casefold().split()
    return " ".join(words).removesuffix(".")


def spellings(texts: Iterable[str]) -> dict[str, list[str]]:
    """The distinct texts, by their folded form."""
    found: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        found.setdefault(folded(text), []).append(text)
    return found


def respelt(wanted: Sequence[str], known: Sequence[str]) -> list[str]:
    """The wanted names as `known` spells them. A name stays as it is unless the match is one to one."""
    if not set(wanted) - set(known):
        return list(wanted)
    theirs = spellings(set(known) - set(wanted))
    ours = spellings(set(wanted) - set(known))
    pairs = {
        names[0]: theirs[key][0] for key, names in ours.items() if len(names) == len(theirs.get(key, ())) == 1
    }
    return [pairs.get(name, name) for name in wanted]


def in_one_unicode_form(labels: Array) -> Array:
    """Labels that Unicode holds to be the same text, such as the two forms of é, in their commonest form."""
    counts = Counter(labels.ravel().tolist())
    usual: dict[str, str] = {}
    for label, _ in counts.most_common():
        usual.setdefault(unicodedata.normalize("NFC", label), label)
    if len(usual) == len(counts):
        return labels
    merged = [usual[unicodedata.normalize("NFC", label)] for label in labels.ravel().tolist()]
    return np.array(merged).reshape(labels.shape)


def warn_of_spellings(name: str, labels: Iterable[str]) -> None:
    """Such labels stay apart, since case may be meant, as in the genotypes AA, Aa and aa."""
    alike = [texts for texts in spellings(labels).values() if len(texts) > 1]
    if alike:
        logger.warning(
            "%s has labels that differ only in spelling, and each counts as one of its own: %s. "
            "If they mean the same, spell them alike",
            name,
            "; ".join(map(_told_apart, alike[:_MOST_SHOWN])) + "; and more" * (len(alike) > _MOST_SHOWN),
        )


def _told_apart(texts: list[str]) -> str:
    look_alike = len({unicodedata.normalize("NFC", text) for text in texts}) < len(texts)
    return " and ".join(map(ascii if look_alike else repr, texts))
