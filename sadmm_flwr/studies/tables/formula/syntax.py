"""Parses the text of a formula or a filter into a syntax tree, by R's grammar.

Nothing is evaluated here. Only the coordinator imports this module.
"""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from sadmm_flwr.common.errors import FormulaError, InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.studies.tables import cells

MOST_CHARACTERS = 20_000
_CONTEXT = 36  # the characters that an error shows on either side of a mistake

# The rules go from the operator that binds least to the one that binds most, as in R. Wherever `!`
# stands, it negates a whole comparison.
_GRAMMAR = r"""
?start: either | either TILDE either -> binary | TILDE either -> prefix
?either: both | either OR both -> binary
?both: comparison | both AND comparison -> binary
?comparison: sum | sum COMPARE sum -> binary
?sum: product | sum SIGN product -> binary
?product: special | product TIMES special -> binary
?special: range | special SPECIAL range -> binary
?range: signed | range COLON signed -> binary
?signed: power | SIGN signed -> prefix | NOT comparison -> prefix
?power: atom | atom POWER signed -> binary
?atom: (NUMBER | NAME | QUOTED_NAME | TEXT) -> leaf
    | OPEN either CLOSE -> group
    | NAME OPEN [argument ("," argument)*] CLOSE -> call
    | OPEN_LIST [argument ("," argument)*] CLOSE_LIST -> listing
?argument: either | NAME "=" either -> keyword

TILDE: "~"
OR: /\|\|?/
AND: /&&?/
COMPARE.2: /[=!<>]=|[<>]/
SIGN: /[-+]/
TIMES: /[*\/]/
SPECIAL: /%[^%\s]*%/
COLON: ":"
NOT: "!"
POWER.2: /\^|\*\*/
OPEN: "("
CLOSE: ")"
OPEN_LIST: "["
CLOSE_LIST: "]"
NUMBER.2: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?L?/
NAME: /((splines|survival|stats|base)::)?([^\W\d]|\.)[\w.\u0300-\u036f\u0900-\u0dff]*/
QUOTED_NAME: /`[^`]+`/
TEXT: /"(\\.|[^"\\])*"|'(\\.|[^'\\])*'/
%ignore /\s+/
"""
_PLAIN_NAME = re.compile(r"([^\W\d]|\.(?!\d))[\w.]*")
_UNSPACED = ("/", "^", ":", "%%", "%/%")  # R writes these operators without spaces.
# What to add to the error when one of these signs or words is not expected.
_ADVICE = {
    "=": "; write == to compare",
    "$": "; name the column alone, without its data frame",
    "<": "; join two comparisons with &",
    ">": "; join two comparisons with &",
    "~": "; a formula has one ~, outside all brackets",
    **dict.fromkeys("\"'`", "; this quote is never closed"),
    **dict.fromkeys("“”‘’", "; use straight quotes"),
    **dict.fromkeys("−–∼˜", "; type the plain sign in its place"),
    **dict.fromkeys(("and", "or", "in"), "; write &, | and %in% for and, or and in"),
}


@dataclass(eq=False, repr=False)
class Syntax:
    """Represents a node of a formula's syntax tree, before its names and functions are checked.

    Its `parts` are the operands of an operator, the arguments of a call, or what brackets enclose.
    """

    kind: str  # "number", "name", "text", "binary", "prefix", "group", "call" or "keyword"
    text: str  # the literal, the name or the operator
    start: int  # the offsets in the text of its first character, and of the one after its last
    end: int
    parts: tuple["Syntax", ...] = ()

    def matches(self, kind: str, *texts: str) -> bool:
        """Return whether this node is of the given kind, and its text is one of `texts`."""
        return self.kind == kind and self.text in texts

    def __str__(self) -> str:
        """Return the text as R would print it, so that a term gets the same name as in R."""
        parts = [str(part) for part in self.parts]
        if self.kind == "binary":
            return (self.text if self.text in _UNSPACED else f" {self.text} ").join(parts)
        if self.kind in ("call", "group"):
            return f"{self.text}({', '.join(parts)})"
        if self.kind == "keyword":
            return f"{self.text} = {parts[0]}"
        if self.kind == "text":
            return '"{}"'.format(self.text.replace('"', '\\"'))
        return written(self.text) if self.kind == "name" else self.text + "".join(parts)


def written(name: str) -> str:
    """Return a column's name as a formula writes it, in backticks if it has spaces or signs."""
    return name if _PLAIN_NAME.fullmatch(name) else f"`{name}`"


class Mistake(Exception):
    """Reports a fault in a formula's text, with the offsets of the characters at fault.

    The context manager `showing` turns it into an error for the user that underlines them.
    """

    def __init__(self, cause: str, start: int, end: int) -> None:
        self.cause = cause
        self.start = start
        self.end = end

    @classmethod
    def at(cls, node: Syntax, cause: str) -> "Mistake":
        """Return a mistake that points to the characters of `node`."""
        return cls(cause, node.start, node.end)


@contextmanager
def showing(option: str, text: str) -> Iterator[None]:
    """Turn a `Mistake` raised in the `with` block into a `FormulaError` for the user.

    The message names the `option` that the formula `text` came from, quotes the text, and puts ^^^
    under the characters at fault.
    """
    from rich.cells import cell_len

    try:
        yield
    except Mistake as mistake:
        start = mistake.start
        end = min(mistake.end, start + 2 * _CONTEXT)
        before = text[:start] if start <= _CONTEXT else "…" + text[start - _CONTEXT : start]
        after = text[end:] if end + _CONTEXT >= len(text) else text[end : end + _CONTEXT] + "…"
        before, faulty, after = (
            printable(re.sub(r"\s", " ", part)) for part in (before, text[start:end], after)
        )
        marker = " " * cell_len(before) + "^" * max(cell_len(faulty), 1)
        raise FormulaError(
            f"{option}: {printable(mistake.cause)}\n  {before}{faulty}{after}\n  {marker}"
        ) from None


@contextmanager
def blaming(node: Syntax) -> Iterator[None]:
    """Attach the position of `node` in the formula to any `InputError` in the `with` block.

    The error is raised again as a `Mistake`, so that the message can underline that part.
    """
    try:
        yield
    except InputError as error:
        raise Mistake.at(node, str(error)) from None


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` is most likely a misspelling of, or None."""
    keys = {cells.name_key(other): other for other in known}
    matches = difflib.get_close_matches(cells.name_key(name)[:100], keys, n=1, cutoff=0.5)
    return keys[matches[0]] if matches else None


def _span(first: Token | Syntax, last: Token | Syntax) -> tuple[int, int]:
    """Return the offsets in the text from the start of `first` to the end of `last`."""
    start = first.start if isinstance(first, Syntax) else first.start_pos
    end = last.end if isinstance(last, Syntax) else last.end_pos
    return start or 0, end or 0


@v_args(inline=True)
class _SyntaxBuilder(Transformer[Token, Syntax]):
    """Builds the `Syntax` nodes. Lark calls the method that each rule of the grammar names."""

    def leaf(self, token: Token) -> Syntax:
        kind, text = "name", str(token)
        if token.type == "NUMBER":
            kind, text = "number", text.removesuffix("L")
        elif token.type == "TEXT":
            kind, text = "text", re.sub(r"\\([\\'\"])", r"\1", text[1:-1])
        elif token.type == "QUOTED_NAME":
            text = text[1:-1]
        return Syntax(kind, text, *_span(token, token))

    def binary(self, left: Syntax, operator: Token, right: Syntax) -> Syntax:
        sign = {"**": "^", "&&": "&"}.get(operator, str(operator))
        return Syntax("binary", sign, *_span(left, right), (left, right))

    def prefix(self, operator: Token, operand: Syntax) -> Syntax:
        return Syntax("prefix", str(operator), *_span(operator, operand), (operand,))

    def group(self, opening: Token, inner: Syntax, closing: Token) -> Syntax:
        return Syntax("group", "", *_span(opening, closing), (inner,))

    def keyword(self, name: Token, value: Syntax) -> Syntax:
        return Syntax("keyword", str(name), *_span(name, value), (value,))

    def call(self, name: Token, *rest: Any) -> Syntax:
        parts = tuple(part for part in rest if isinstance(part, Syntax))
        return Syntax("call", name.rpartition("::")[2], *_span(name, rest[-1]), parts)

    def listing(self, opening: Token, *rest: Any) -> Syntax:
        """Return Python's list `[a, b]` as R's call `c(a, b)`."""
        return self.call(opening.update(value="c"), *rest)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", transformer=_SyntaxBuilder())


def parse(text: str) -> Syntax:
    """Return the syntax tree of a text. Raises a `Mistake` if it does not follow the grammar."""
    if len(text) > MOST_CHARACTERS:
        cause = f"it is too long; the limit is {MOST_CHARACTERS:,} characters"
        raise Mistake(cause, MOST_CHARACTERS, len(text))
    try:
        tree: Any = _parser().parse(text)
    except UnexpectedCharacters as error:
        unexpected, start = error.char, error.pos_in_stream or 0
        advice = _ADVICE.get(unexpected, "; a name with such signs goes in `backticks`")
    except UnexpectedToken as error:
        if error.token.type == "$END":
            lacking = "a closing bracket" if text.count("(") > text.count(")") else "something"
            end = len(text.rstrip())
            raise Mistake(f"{lacking} is missing at the end", end, end) from None
        unexpected, start = str(error.token), error.token.start_pos or 0
        advice = _ADVICE.get(unexpected, "")
        if not advice and error.token.type in ("NAME", "NUMBER"):
            advice = "; put an operator before it, or a name with spaces in `backticks`"
    else:
        assert isinstance(tree, Syntax)
        return tree
    raise Mistake(
        f"{quoted(unexpected)} is not expected here{advice}", start, start + len(unexpected)
    )
