"""Units as people write them: `1/d`, `per day` and `day⁻¹` are one."""

import re
import unicodedata
from collections import defaultdict

_TIMES = {
    "s": (1 / 86400, "sec second"), "min": (1 / 1440, "minute"), "h": (1 / 24, "hr hour"),
    "d": (1.0, "day"), "wk": (7.0, "week"), "mo": (365.25 / 12, "month"),
    "yr": (365.25, "y a year"),
}  # fmt: skip
_WORDS = {word: own for own, (_, words) in _TIMES.items() for word in (own, *words.split())} | {
    "litre": "L", "liter": "L", "l": "L", "ml": "mL", "gram": "g", "ug": "μg", "umol": "μmol",
    "metre": "m", "meter": "m", "dimensionless": "", "unitless": "", "none": "",
}  # fmt: skip
_POWER = r"-?\d+(?:\.\d+)?"
# A symbol or a closing bracket with its exponent, if any; or a slash or an opening bracket.
_TOKEN = re.compile(
    rf"([^\W\d_]+|[%‰)]|\d+(?:\.\d+)?)"
    rf"(?:(?:\s*(?:\^|\*\*)\s*|(?<=\D))({_POWER}|\({_POWER}\)|\{{{_POWER}\}}))?|[/(]"
)
_SUPERSCRIPT = re.compile(r"[⁻⁺]?[⁰¹²³⁴-⁹]+")
_AMOUNT = re.compile(r"[kmμnp]?(g|L|mol|m)|ha")


def _word(word: str) -> str:
    """A symbol keeps its case, since mg is not Mg, nor mmol Mmol."""
    if len(word) <= 2 or _AMOUNT.fullmatch(word.removeprefix("M")):
        return _WORDS.get(word, word)
    return _WORDS.get(word.casefold().removesuffix("s"), word.casefold().removesuffix("s"))


def powers(unit: str) -> dict[str, float]:
    """The exponent of each symbol. A slash divides by all up to the next, as in `L/mg C/d`."""
    text = unicodedata.normalize("NFKC", _SUPERSCRIPT.sub(r"^\g<0>", unit))
    text = re.sub(r"\bper\b", "/", text.translate(str.maketrans("−–[]", "--()")))
    text = re.sub(r"(°|\bdeg(rees?)?\.?) ?C(elsius)?\b", "celsius", text)
    # In mgC, the element is a word of its own.
    text = re.sub(r"(?<=[gl])([CNP])(?![^\W\d_])", r" \1", text)
    # For each open bracket: what it holds so far, and the sign of what comes next in it.
    groups: list[list[tuple[str, float]]] = [[]]
    signs = [1]
    for token in _TOKEN.finditer(text):
        power = float((token[2] or "1").strip("(){}"))
        if token[0] == "/":
            signs[-1] = -1
        elif token[0] == "(":
            groups.append([])
            signs.append(1)
        elif token[1] == ")" and len(groups) > 1:
            inner, _ = groups.pop(), signs.pop()
            groups[-1] += [(word, own * power * signs[-1]) for word, own in inner]
        else:
            word, own = _word(token[1]), groups[-1]
            if word in ("C", "N", "P") and own and _AMOUNT.fullmatch(own[-1][0]) and token[2]:
                # In mg C-1, the exponent is the amount's too.
                own[-1] = own[-1][0], power * signs[-1]
            own.append((word, power * signs[-1]))
    found = defaultdict[str, float](float)
    for word, power in (pair for group in groups for pair in group):
        found[word] += power
    return {word: power for word, power in found.items() if power and word not in ("", "1")}


def same_unit(a: str, b: str) -> bool:
    if powers(a) == powers(b):
        return True
    a, b = ("".join(unit.split()) for unit in (a, b))
    # A header may be all in capitals. Otherwise M is mega.
    is_same_size = a.isupper() or b.isupper() or a.count("M") == b.count("M")
    return a.casefold() == b.casefold() and is_same_size


def has_a_factor(unit: str) -> bool:
    """As `%` and `1000 t` do."""
    return any(word[0].isdigit() or word in "%‰" for word in powers(unit))


def is_unit(text: str) -> bool:
    """Whether it has a unit's form, and is no remark or second number."""
    words = powers(text)
    if has_a_factor(text) or words.keys() & {"to", "or", "and"}:
        return False
    is_known = all(word in _TIMES or _AMOUNT.fullmatch(word) for word in words)
    return bool(words) and (is_known or min(words.values()) < 0)


def days_in(unit: str) -> float | None:
    """If it is a unit of time."""
    return next((days for own, (days, _) in _TIMES.items() if powers(unit) == {own: 1}), None)
