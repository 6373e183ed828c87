"""Protobuf's text format as a tree of entries that know their lines.

Protobuf's own parser keeps no lines and stops at the first field of a fork. The tree lets old syntax
be upgraded, and a fork's layer be carried through, before any schema is applied.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from google.protobuf import text_encoding, text_format

from ecaffe.caffe.graph.schema import Message
from ecaffe.errors import did_you_mean

MAX_NESTING = 16

_TOKEN = re.compile(
    r"""(?P<newline>\n)|[^\S\n]+|\#[^\n]*|(?P<word>[\w.+-]+)"""
    r"""|(?P<text>"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')|(?P<mark>.)"""
)
_CLOSERS = {"{": "}", "<": ">"}


class SyntaxFault(Exception):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class Entry:
    name: str
    value: "str | list[Entry]"  # a scalar as it was written, quotes and all, or a block
    line: int

    @property
    def block(self) -> "list[Entry]":
        if isinstance(self.value, str):
            raise SyntaxFault(self.line, f"'{self.name}' must be a block: write {self.name} {{ ... }}.")
        return self.value

    @property
    def scalar(self) -> str:
        if not isinstance(self.value, str):
            raise SyntaxFault(self.line, f"'{self.name}' takes a value, not a block: write {self.name}: ...")
        return self.value

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return f"{self.name}: {self.value}"
        return f"{self.name} {{ {' '.join(map(str, self.value))} }}"


class _Parser:
    def __init__(self, text: str) -> None:
        self.line = 1
        self._tokens = self._scan(text)
        self.kind, self.token = next(self._tokens)

    def _scan(self, text: str) -> Iterator[tuple[str, str]]:
        for match in _TOKEN.finditer(text):
            if match.lastgroup == "newline":
                self.line += 1
            elif match.lastgroup:
                yield match.lastgroup, match.group()
        yield "end", ""

    def take(self) -> str:
        taken = self.token
        self.kind, self.token = next(self._tokens)
        return taken

    def skip(self, *marks: str) -> bool:
        return self.token in marks and bool(self.take())

    def fault(self, expected: str) -> SyntaxFault:
        if self.kind == "end":
            return SyntaxFault(self.line, f"the file ends where {expected} should be. Is it cut off?")
        if self.token in "\"'“”‘’":
            return SyntaxFault(self.line, 'put text between two plain " quotes on one line.')
        return SyntaxFault(self.line, f"expected {expected}, found {self.token[:40]!a}. Correct the line.")

    def entries(self, closer: str, opened: int, depth: int) -> list[Entry]:
        if depth > MAX_NESTING:
            raise SyntaxFault(opened, f"blocks are nested past the limit of {MAX_NESTING}. Is a '}}' missing?")
        entries: list[Entry] = []
        while self.token != closer:
            if self.kind != "word":
                raise self.fault(f"a field, or the '{closer}' for line {opened}," if closer else "a field")
            line = self.line
            name = self.take()
            if not self.skip(":") and self.token not in _CLOSERS:
                raise self.fault(f"':' or '{{' after '{name[:40]}'")
            if self.skip("["):
                while not self.skip("]"):
                    entries.append(Entry(name, self.value(depth), line))
                    self.skip(",")
            else:
                entries.append(Entry(name, self.value(depth), line))
            self.skip(",", ";")
        return entries

    def value(self, depth: int) -> str | list[Entry]:
        if self.token in _CLOSERS:
            line = self.line
            block = self.entries(_CLOSERS[self.take()], line, depth + 1)
            self.take()
            return block
        if self.kind == "word":
            return self.take()
        if self.kind != "text":
            raise self.fault("a value")
        pieces = []  # neighbouring strings join
        while self.kind == "text":
            pieces.append(self.take())
        return " ".join(pieces)


def parse(text: str) -> list[Entry]:
    return _Parser(text).entries("", 1, 0)


def unquote(entry: Entry) -> str:
    if entry.scalar[0] not in "\"'":
        raise SyntaxFault(entry.line, f'put the value in quotes: {entry.name}: "{entry.scalar}".')
    try:
        pieces = [match.group()[1:-1] for match in _TOKEN.finditer(entry.scalar) if match.lastgroup]
        return "".join(text_encoding.CUnescape(p).decode() if "\\" in p else p.encode().decode() for p in pieces)
    except ValueError:
        raise SyntaxFault(
            entry.line, f"'{entry.name}' is not valid text. Save the file as UTF-8, and double any '\\'."
        ) from None


def _convert(entry: Entry, field: Message) -> object:
    text = entry.scalar
    if field.type == field.TYPE_STRING:
        return unquote(entry)
    if field.enum_type:
        known = field.enum_type.values_by_name
        if text not in known and not text.isdigit():
            raise SyntaxFault(entry.line, f"{entry.name} cannot be {text}. Give one of {', '.join(known)}.")
        return known[text].number if text in known else int(text)
    if "_" in text or not text.isascii():  # Python would read these as numbers; Caffe does not
        raise ValueError(text)
    if field.type == field.TYPE_BOOL:
        return text_format.ParseBool(text)
    if field.type in (field.TYPE_FLOAT, field.TYPE_DOUBLE):
        return text_format.ParseFloat(text)
    return text_format.ParseInteger(text, is_signed=True, is_long=True)


def fill(message: Message, entries: list[Entry]) -> None:
    """Set the message's fields from the entries, refusing whatever Caffe's parser would."""
    fields = message.DESCRIPTOR.fields_by_name
    for entry in entries:
        field = fields.get(entry.name)
        if field is None:
            advice = did_you_mean(entry.name, fields) or " Remove it, or check for a missing '}' above."
            raise SyntaxFault(entry.line, f"unknown field '{entry.name}' in {message.DESCRIPTOR.name}.{advice}")
        if not field.is_repeated and message.HasField(entry.name):
            raise SyntaxFault(entry.line, f"'{entry.name}' is given twice. Remove one.")
        if field.message_type:
            part = getattr(message, entry.name)
            part = part.add() if field.is_repeated else part
            part.SetInParent()
            fill(part, entry.block)
            continue
        try:
            if field.is_repeated:
                getattr(message, entry.name).append(_convert(entry, field))
            else:
                setattr(message, entry.name, _convert(entry, field))
        except (ValueError, TypeError):
            wanted = {field.TYPE_BOOL: "true or false", field.TYPE_FLOAT: "a number such as 0.5"}
            raise SyntaxFault(
                entry.line,
                f"{entry.name} cannot be {entry.scalar[:40]}. "
                f"Give {wanted.get(field.type, 'a whole number in its range')}.",
            ) from None
