"""Messages that hold, as data, the options and remedies that they mention. Needs no JAX.

To Python a `Message` is its text, so it goes into any exception, warning or `Check`. The command line reads its parts
instead, and spells each `Mention` as a flag. Write one with `worded`:

    raise ValueError(f"{cell!r} could be a year. " + worded('Pass <interval="year">, or name another with <time=>.'))

`+` and the fields of `worded` keep the parts. An f-string, `join` and `str` give plain text.
"""

import ast
import re
import string
from collections.abc import Callable
from typing import LiteralString, NamedTuple, Self


class Mention(NamedTuple):
    """An option or a remedy within a message."""

    code: str  # the option's name, or the remedy's key in `_cli.messages.REMEDIES`
    text: str  # as a Python user reads it
    value: object = None  # what the option is set to, if the message says


class Message(str):
    """Text, joined from `parts`. A part that is a plain string is never interpreted, so it may be the user's."""

    parts: tuple[str | Mention, ...]

    def __new__(cls, *pieces: "str | Mention | BaseException") -> Self:
        parts = tuple(part for piece in pieces for part in _parts_of(piece))
        self = super().__new__(cls, "".join(part.text if isinstance(part, Mention) else part for part in parts))
        self.parts = parts
        return self

    def __add__(self, other: str) -> "Message":
        return Message(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> "Message":
        return Message(other, self) if isinstance(other, str) else NotImplemented

    def edited(self, edit: Callable[[str], str]) -> "Message":
        """With `edit` applied to the text of each part, as when a `Check` fills in its values."""

        def apply(part: str | Mention) -> str | Mention:
            if isinstance(part, str):
                return edit(part)
            return Mention(part.code, edit(part.text), edit(part.value) if isinstance(part.value, str) else part.value)

        return Message(*map(apply, self.parts))


def _parts_of(piece: str | Mention | BaseException) -> tuple[str | Mention, ...]:
    if isinstance(piece, BaseException):
        piece = next((one for one in piece.args if isinstance(one, Message) and one == str(piece)), piece)
    return piece.parts if isinstance(piece, Message) else (piece if isinstance(piece, Mention) else str(piece),)


def worded(template: LiteralString, /, **fields: object) -> Message:
    """`template.format(**fields)`, in which angle brackets mark the mentions and are left out of the text.

    | written                             | in Python                   | on the command line       |
    |-------------------------------------|-----------------------------|---------------------------|
    | `<rtol>`, `<count=>`                | `rtol`, `count=`            | `--rtol`, `--count`       |
    | `<dated="end">`, `<sheet={name!r}>` | `dated="end"`, `sheet='A'`  | `--dated end`, `--sheet A`|
    | `<grid[{name!r}]>`                  | `grid['beta']`              | `--grid beta`             |
    | `<prior: give it a prior>`          | `give it a prior`           | the remedy of that code   |

    The template must be a literal, which the type checker sees to. Anything else goes in a field, or is added by `+`.
    """
    pieces = re.split(r"<([\w{].*?)>", template)
    return Message(*(_mention(text, fields) if odd % 2 else _filled(text, fields) for odd, text in enumerate(pieces)))


def _filled(template: str, fields: dict[str, object]) -> Message:
    pieces = []
    for text, name, spec, conversion in string.Formatter().parse(template):
        pieces.append(text)
        if name is not None:
            field = repr(fields[name]) if conversion else fields[name]
            pieces.append(field if isinstance(field, Message | BaseException) else format(field, spec or ""))
    return Message(*pieces)


def _mention(marked: str, fields: dict[str, object]) -> Mention:
    name, sign, rest = re.split(r"(: | ?= ?|\[|$)", marked, maxsplit=1)
    code, written = name.format_map(fields), rest.removesuffix("]") if sign == "[" else rest
    if sign == ": ":
        return Mention(code, rest.format_map(fields))
    if field := re.match(r"""['"]?\{(\w+)""", written):
        value = fields[field[1]]
    else:  # `$0` is a value that a `Check` fills in
        value = written if written.startswith("$") else ast.literal_eval(written or "None")
    return Mention(code, marked.format_map(fields), value)
