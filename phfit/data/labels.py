"""What a label, or the name of its column, suggests that it means.

Nothing here changes how a table is read. It finds the readings that deserve a warning.
"""

import difflib
import re
import unicodedata
from collections.abc import Collection, Hashable

from phfit._text import folded, listed, plain
from phfit._types import Label
from phfit.io.columns import MISSING_MARKS, with_plain_digits

CENSORING = (0, "false", "censored", "censor", "cens", "suspended", "suspension")
_NO_CAUSE = {*MISSING_MARKS, "unknown", "total", "sum"}
_NO_FAILURE = re.compile(
    r"""
    (?!(not|non|no|un)\b).*\b(censor\w*|alive|living)\b.* | (right|left|r)censor\w*
    | (still\ |unit\ |currently\ )?
      (running|working|operating|operational|functioning|functional|active|ongoing|intact|healthy
       |surviv(ed|ing|or|ors|al)|suspend(ed|ido)?|in\ (service|use|operation|follow\ ?up)|at\ risk
       |ok|okay|run\ ?outs?|unfailed|ltfu|ned|zensiert|censur\w+|lebend|lebt|vivant|vivo)
    | (no|not|non|not\ yet|never|without|did\ not)
      \ ?(fail\w*|events?|relapsed?|recurrence|progression|death|dead|died?|deceased|fault|broken)
    | (event|failure|disease|relapse|recurrence|progression|tumou?r)\ ?free
    | (lost|loss)(\ to)?\ (follow\ ?up|fu) | end\ of\ (study|test|follow\ ?up) | study\ end
    """,
    re.X,
)
# These are suspect only where no other label is censored.
_SHORT_FOR_CENSORED = {-1, "no", "susp", "sus", "cen", "rc", "live", "withdrawn", "pass", "passed"}
_LETTERS = {"s": "f", "c": "f", "n": "y", "a": "d", "l": "d", "r": "f", "f": "t"}
_TRUE = {"true", "t", "yes", "y"}
_CENSORING_NAME = re.compile(
    r"\b(?<!not )(?<!non )(?<!no )(?<!un )"
    r"((is|right|r)?(cnsr|cens|censor|censored|censoring|censorship)(flag|ind)?"
    r"|(is)?(alive|living|survived|suspended|suspension|running))\b"
)
_CAUSE_NAME = re.compile(r"cause|mode|type|reason|risk|kind|defect|\b(to|next|cod)\b")


def label_key(label: Label) -> Hashable:
    """What stays the same between 1, 1.0 and '1', or between 'Wear' and 'wear '."""
    if not isinstance(label, str):
        return label
    text = with_plain_digits(folded(label))
    return plain(float(text)) if re.fullmatch(r"[+-]?\d{1,15}(\.0*)?", text, re.A) else text


def loose_key(label: Label) -> Hashable:
    """``label_key``, also without closing punctuation and full-width letters."""
    if not isinstance(label, str):
        return label
    return label_key(unicodedata.normalize("NFKC", label).rstrip(".,;: ") or label)


def _words(text: object) -> str:
    """The words alone, so that '0:EventFree' and 'event-free' are the same."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", str(text)))
    return " ".join(re.findall(r"[^\W\d_]+", spaced.casefold()))


def _reads_as_no_failure(label: Label) -> bool:
    key = loose_key(label)
    if not isinstance(key, str):
        return False
    # Only the long words: a short one is a letter away from real causes, as censor is from sensor.
    words = [word for word in ("censored", "suspended") if abs(len(word) - len(key)) <= 1]
    misspelt = difflib.get_close_matches(key, words, cutoff=0.85)
    return bool(key in _NO_CAUSE or misspelt or _NO_FAILURE.fullmatch(_words(label)))


def _is_initial(key: Hashable, keys: Collection[Hashable]) -> bool:
    """Whether a letter is more likely short for a state, as S beside F, than one of A, B, C."""
    if not isinstance(key, str) or key not in _LETTERS:
        return False
    if {chr(ord(key) - 1), chr(ord(key) + 1)} & set(keys):
        return key == "c" and "b" not in keys
    return key in "scn" or _LETTERS[key] in keys


def doubtful_failures(failures: Collection[Label], has_censoring: bool) -> list[Label]:
    """The labels, among those read as failures, that may mean that there was none."""
    suspects = [label for label in failures if _reads_as_no_failure(label)]
    if suspects or has_censoring:
        return suspects
    keys = {label: label_key(label) for label in failures}
    short = {*_SHORT_FOR_CENSORED, *CENSORING}
    return [x for x, key in keys.items() if key in short or _is_initial(key, keys.values())]


def flag_notes(name: Label, failures: Collection[Label], labels: Collection[Label]) -> list[str]:
    """Warnings for a column of codes that other tools read differently, when no label was named."""
    keys = {label: label_key(label) for label in failures}
    flags = [x for x, key in keys.items() if key in _TRUE or (isinstance(key, int) and key > 0)]
    if set(map(label_key, labels)) == {1, 2} and not _CAUSE_NAME.search(_words(name)):
        return [
            f"Column {name!r} holds only 1 and 2, which were read as two causes: nothing was read "
            "as censored. If 1 means alive and 2 dead, as in R, pass censored=1. If every unit "
            "failed, pass censored=[]."
        ]
    if flags and _CENSORING_NAME.search(_words(name)):
        named = listed(flags) if len(flags) == 1 else f"[{listed(flags)}]"
        others = [label for label in labels if label not in flags] or [0]
        return [
            f"The name of column {name!r} suggests that {listed(flags)} means censored, but it was "
            f"read as a failure. If it means censored, pass censored={named}; if the reading is "
            f"right, pass censored={listed(others[:1])}."
        ]
    return []
