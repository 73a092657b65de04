"""Splits MATLAB source into symbols, without its comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_NUMBER = r"(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<space>[ \t\xa0]+|\.\.\.[^\n]*\n|[%#][^\n]*)|(?P<number>{_NUMBER})"
    r"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)|(?P<text>(?<![\w)\]}.'])'(?:[^'\n]|'')*'|\"[^\"\n]*\")"
    r"|(?P<sign>\.[*/^]|[\s\S])"
)
# A whole line of plain numbers is one token, which makes large cases quick to read.
_PLAIN_ROW = re.compile(rf"[ \t]*((?>-?{_NUMBER}[ \t]+)++-?{_NUMBER})[ \t]*;(?=[ \t]*(?:%|\n))")


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool


def tokens(text: str) -> Iterator[Token]:
    lines, depth = text.split("\n"), 0
    for index, content in enumerate(lines if "%{" in text else ()):
        depth += content.strip() == "%{"
        if depth:
            lines[index] = "%"
            depth -= content.strip() == "%}"
    text = "\n".join(lines) + "\n"
    at, line, spaced, fresh = 0, 1, False, False
    while at < len(text):
        if fresh and (row := _PLAIN_ROW.match(text, at)):
            yield Token("row", row[1], line, True)
            at = row.end()
            # The end of a line between two such rows says nothing that their semicolons have not.
            while text[at] == "\n" and (row := _PLAIN_ROW.match(text, at + 1)):
                at, line = row.end(), line + 1
                yield Token("row", row[1], line, True)
        match = _TOKEN.match(text, at)
        assert match and match.lastgroup
        if match.lastgroup != "space":
            yield Token(match.lastgroup, match[0], line, spaced)
        at, spaced, fresh = match.end(), match.lastgroup == "space", match[0] == "\n"
        line += match[0].endswith("\n")
    while True:
        yield Token("end of file", "", line - 1, True)
