"""The shape of a CEL expression. The CEL library runs expressions but does not expose their tree."""

import re
from typing import Literal, NamedTuple

DEEPEST = 32  # the library's parser recurses on the native stack
TOO_DEEP = f"nested more than {DEEPEST} levels deep"

TOKEN = re.compile(
    r"""\s+|//[^\n]*
    |(?P<text>[bB]?[rR](?:"{3}.*?"{3}|'{3}.*?'{3}|"[^"\n]*"|'[^'\n]*')
        |[bB]?(?:"{3}(?:\\.|[^\\])*?"{3}|'{3}(?:\\.|[^\\])*?'{3}|"(?:\\.|[^\\"\n])*"|'(?:\\.|[^\\'\n])*'))
    |(?P<number>0x[0-9a-fA-F]+[uU]?|\d*\.\d+(?:[eE][+-]?\d+)?|\d+[eE][+-]?\d+|\d+[uU]?)
    |(?P<name>[A-Za-z_]\w*)
    |(?P<sign>[<>=!]=|&&|\|\||.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
LEVELS = (("||",), ("&&",), ("<", "<=", ">", ">=", "==", "!=", "in"), ("+", "-"), ("*", "/", "%"))
PRECEDENCE = {sign: level for level, signs in enumerate(LEVELS) for sign in signs}
MEANT = {"=": "==", "&": "&&", "|": "||", "and": "&&", "or": "||", "AND": "&&", "OR": "||"}

Kind = Literal[
    "text", "number", "constant", "name", "field", "index", "call", "method", "unary", "binary", "choice",
    "list", "map",
]  # fmt: skip


class ConditionError(ValueError):
    """A condition that cannot be used or evaluated. The message is one line and names the cause."""


class Node(NamedTuple):
    kind: Kind
    text: str
    parts: tuple["Node", ...]
    depth: int


def parse(source: str) -> Node:
    reader = _Reader(source)
    tree = reader.expression()
    reader.expect("")
    return tree


def _node(kind: Kind, text: str, *parts: Node) -> Node:
    depth = max((part.depth + 1 for part in parts), default=0)
    if depth > DEEPEST:
        raise ConditionError(TOO_DEEP)
    return Node(kind, text, parts, depth)


class _Reader:
    def __init__(self, source: str) -> None:
        found = [(m.lastgroup, m[0], m.start()) for m in TOKEN.finditer(source) if m.lastgroup]
        self.tokens = [("end", "", len(source)), *reversed(found)]
        self.open = 0

    def take(self, text: str) -> bool:
        if found := self.tokens[-1][1] == text:
            self.tokens.pop()
        return found

    def expect(self, text: str) -> None:
        if not self.take(text):
            raise self.unexpected(repr(text) if text else "an operator")

    def unexpected(self, wanted: str) -> ConditionError:
        _, text, at = self.tokens[-1]
        if text in ("'", '"'):
            return ConditionError(f"syntax error at character {at + 1}: the quote is never closed")
        found = repr(text[:40]) if text else "the end"
        advice = f"; did you mean {MEANT[text]}?" if text in MEANT else ""
        return ConditionError(f"syntax error at character {at + 1}: expected {wanted}, found {found}{advice}")

    def expression(self) -> Node:
        self.open += 1
        if self.open > DEEPEST + 1:
            raise ConditionError(TOO_DEEP)
        node = self.binary(0)
        if self.take("?"):
            then = self.expression()
            self.expect(":")
            node = _node("choice", "", node, then, self.expression())
        self.open -= 1
        return node

    def binary(self, lowest: int) -> Node:
        left = self.unary()
        while (level := PRECEDENCE.get(self.tokens[-1][1], -1)) >= lowest:
            sign = self.tokens.pop()[1]
            chained = sign in ("&&", "||") and left[:2] == ("binary", sign)
            left = _node("binary", sign, *(left.parts if chained else (left,)), self.binary(level + 1))
        return left

    def unary(self) -> Node:
        signs = []
        while self.tokens[-1][1] in ("!", "-"):
            signs.append(self.tokens.pop()[1])
        node = self.member()
        for sign in reversed(signs):
            node = _node("unary", sign, node)
        return node

    def member(self) -> Node:
        node = self.primary()
        while True:
            if self.take("["):
                node = _node("index", "", node, self.expression())
                self.expect("]")
            elif not self.take("."):
                return node
            elif self.tokens[-1][0] != "name":
                raise self.unexpected("a field name")
            else:
                name = self.tokens.pop()[1]
                called = self.take("(")
                node = _node("method", name, node, *self.items(")")) if called else _node("field", name, node)

    def primary(self) -> Node:
        if self.take("("):
            node = self.expression()
            self.expect(")")
            return node
        if self.take("["):
            return _node("list", "", *self.items("]"))
        if self.take("{"):
            return _node("map", "", *self.items("}"))
        if self.tokens[-1][0] in ("sign", "end"):
            raise self.unexpected("a value")
        kind, text, _ = self.tokens.pop()
        if kind != "name":
            return _node("text" if kind == "text" else "number", text)
        if text in ("true", "false", "null"):
            return _node("constant", text)
        return _node("call", text, *self.items(")")) if self.take("(") else _node("name", text)

    def items(self, closer: str) -> list[Node]:
        items = []
        while not self.take(closer):
            items.append(self.expression())
            if closer == "}":
                self.expect(":")
                items.append(self.expression())
            if not self.take(","):
                self.expect(closer)
                break
        return items
