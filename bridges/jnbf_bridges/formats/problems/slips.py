"""What someone who writes MATLAB, NumPy or a paper probably meant by an expression that does not parse.

Each function gives advice, or "" if it has none. `rest` is the text that follows, and `names` those known.
"""

import re
from collections.abc import Collection

_TIME = "There is no name for time. Add a state for it: its [flow] is 1, or its [next] adds the period."
_DEGREES = "Angles are in radians: for 30 degrees, write 30*pi/180."
_UNITS = "Numbers carry no units."
_NAMES = {
    r"t|time|Time": _TIME,
    r"dt|Ts|T_s": "Give it a value under [constants], or write `period`.",
    r"e": "Write exp(1), or exp(x) for e^x.",
    r"Pi|PI": "Write pi.",
    r"deg|degrees?": _DEGREES,
    r"period|horizon": "Give it a number at the top of the file. [constants] cannot use it.",
}
_FUNCTIONS = {
    r"ln": "Write log.",
    r"arc(sin|cos|tan|sinh|cosh|tanh|tan2)": r"Write a\1.",
    r"(sin|cos|tan)d": r"Write \1(angle*pi/180).",
    r"deg2rad|radians": _DEGREES,
    r"rad2deg|degrees": "Write angle*180/pi.",
    r"sgn|signum": "Write sign.",
    r"pow|power|square": "Write a power with ^.",
    r"sat|saturate|saturation|clamp": "Write clip(value, lower, upper).",
    r"(min|max)imum": r"Write \1.",
    r"if|ifelse|if_else|where|heaviside|step": "Write select(a <= b, x, y).",
    r"norm": "Write hypot(a, b), or sqrt(a^2 + b^2 + c^2).",
    r"rand|randn|random|normal|uniform": "Give noise a name and a range under [disturbances].",
    r"der|diff": "Under [flow], the key is the state and its value is the derivative.",
}
_OPERATORS = {
    r"\.\s*([*/^]).*": r"Every value is a scalar: write \1 with no dot.",
    r"(°|deg(rees?)?\b).*": _DEGREES,
    r"(rad|[mk]?m|m?s|sec|k?g|k?N|k?Hz|m?[AV]|rpm|ft)(/\w+(\^\d)?)?\s*([-+*),<>].*)?": _UNITS,
    r"[⁰¹²³⁴⁵⁶⁷⁸⁹].*": "Write a power with ^.",
    r"==?.*|[!~]=.*": "Equations are not supported.",
    r"(&|and\b).*": "In `where`, give a list of inequalities. In select, put one inside another.",
    r"(\||or\b).*": "For a union, give several sets. For an absolute value, write abs(...).",
    r"[<>].*|(\?|if\b).*": "For a value that depends on a test, write select(a <= b, x, y).",
    r"%.*": "Write mod(x, m). A comment goes after the closing quote, and begins with #.",
    r";\s*": "Remove the semicolon.",
    r"['@].*": "Every value is a scalar. Matrices go in [plant].",
}


def of_name(name: str, rest: str, names: Collection[str]) -> str:
    """For a name that is unknown."""
    if prefixed := re.match(r"(?:\.\w+)*\.(\w+)", rest):
        return _lookup(_FUNCTIONS, prefixed[1]) or f"Write {prefixed[1]} with no prefix."
    return _of_index(rest, names) or _lookup(_NAMES, name)


def of_call(name: str, rest: str, names: Collection[str]) -> str:
    """For a name that is no function, before a bracket."""
    return _lookup(_FUNCTIONS, name) or _of_index(rest, names)


def of_operator(rest: str, names: Collection[str]) -> str:
    """For text that cannot stand where it does."""
    is_known = (word := re.match(r"\w+", rest)) and word[0] in names
    return "" if is_known else _of_index(rest, names) or _lookup(_OPERATORS, rest)


def _of_index(rest: str, names: Collection[str]) -> str:
    if re.match(r"[(\[]\s*[tkn]\s*-\s*[\w.]+\s*[)\]]", rest):
        return "For a delay, keep the earlier value in a state of its own, under [next]."
    if re.match(r"[(\[]\s*[tkn]\s*[)\]]", rest):
        return "A name alone stands for its present value."
    if names and re.match(r"[(\[]\s*\d+\s*[)\]]", rest):
        return f"There are no vectors to index: use the states' own names, such as {next(iter(names))}."
    return ""


def _lookup(advice: dict[str, str], text: str) -> str:
    found = ((re.fullmatch(pattern, text, re.DOTALL), words) for pattern, words in advice.items())
    return next((match.expand(words) for match, words in found if match), "")
