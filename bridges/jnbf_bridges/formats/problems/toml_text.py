"""TOML as people type it, with advice on the usual slips."""

import re
import tomllib
from typing import Any

from jnbf.errors import InputError
from jnbf_bridges.formats.problems.expressions import DECIMAL_COMMA

STATE_AS_KEY = "The key is the state's name alone: [flow] gives its derivative, and [next] its next value."
BACKSLASHES = "In double quotes a backslash begins an escape: write the path with /, or in single quotes."

# tomllib's memory grows with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")

_PIECE = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'''
    r"""|'''(?:[^']|'(?!''))*+'{0,5}"""
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*+"""
    r"""|(?P<word>[^\s"'#=.,\[\]{}]++)(?P<equals>[ \t]*+=)?""",
    re.DOTALL,
)

_ADVICE = {
    r"^```": "That is a Markdown fence: delete it, and the one at the end.",
    r"[“”‘’]": 'Quotes must be straight: ".',
    r"file\s*=.*\\": BACKSLASHES,
    r"=\s*[-+]?\d+,\d|\d,\d+\s*;|\d,0\d": DECIMAL_COMMA,
    r"^[^\"']*([\[,=]\s*[-+]?\.\d|\d\.\s*([\],]|$))": "A number needs a digit on each side of its point.",
    r"^[^\"']*\b(Inf|INF|[Ii]nfinity)\b": "Infinity is written inf.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true or false in lower case.",
    r"^[^\"']*[−–]": "Write the minus sign as a plain hyphen.",
    r"=[^\"']*\d\s*(°|deg)": 'Angles are in radians: for 30 degrees, write "30*pi/180", in quotes.',
    r"^[^=\"']*[<>≤≥]": 'Write a range, as x = [-inf, 2], or an inequality, as where = ["x <= 2"].',
    r"^(\w+'|d\w+/dt|\w+\([^)]*\)|\w+\+)\s*=": STATE_AS_KEY,
    r"=\s*[\[\d][^\"']*(pi|π|/|\*)": 'Only plain numbers need no quotes: write "pi/2".',
    r"=[\s\[]*[^\s\"'\[{\d+-]": "Text and expressions go in quotes.",
}


def standard_toml(text: str) -> str:
    """The text with the quotes that TOML wants round a key such as θ, and with plain spaces."""

    def quoted(piece: re.Match[str]) -> str:
        if piece["equals"] and not piece["word"].isascii() and "\\" not in piece["word"]:
            return f'"{piece["word"]}"{piece["equals"]}'
        return piece[0]

    if text.isascii():
        return text
    spaced = re.sub(
        f"{_PIECE.pattern}|(?P<space>[^\\S\\n\\t])",
        lambda piece: " " if piece["space"] else piece[0],
        text,
        flags=re.DOTALL,
    )
    return _PIECE.sub(quoted, spaced)


def parse_toml(text: str) -> dict[str, Any]:
    if _LONG_DOTTED_KEY.search(text):
        raise InputError("A key is nested too deeply.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(error, text)) from None
    except (RecursionError, ValueError):
        raise InputError("A value is nested too deeply, or a number has too many digits.") from None


def _syntax_message(error: tomllib.TOMLDecodeError, text: str) -> str:
    found = re.search(r"at line (\d+), column \d+\)$", str(error))
    line = (text.split("\n")[int(found[1]) - 1] if found else text.rstrip().split("\n")[-1]).strip()[:200]
    code = line.partition(" #")[0]
    advice = next((advice for pattern, advice in _ADVICE.items() if re.search(pattern, code)), "")
    if str(error).startswith("Cannot"):
        advice = f"A key or a table may appear only once. {_for_repeated(code)}"
    shown = line if line.isprintable() else repr(line)
    return f"This is not valid TOML: {str(error)[:300]}, in `{shown}`. {advice}".strip()


def _for_repeated(line: str) -> str:
    name = line.strip("[] \t")
    if name in ("safe", "goal"):
        return f"For several sets that must all hold, begin each with [[{name}]], in double brackets."
    if name in ("initial", "unsafe", "target"):
        return f"For a union of sets, begin each with [[{name}]], in double brackets."
    if line.startswith("["):
        return "Put all its keys under one heading."
    return "For two ranges, give two sets in [[double]] brackets." if "[" in line else ""
