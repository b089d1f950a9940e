"""One endpoint read from a file, with where each of its fields came from."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cli.files.nodes import Node
from cli.files.text import MAX_BYTES, LineError

Json = dict[str, Any]
NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?\Z")
_VARIABLE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)(?::-([^{}]*))?\})?")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass
class Entry:
    """Paths are the API's, such as `rules[0].intervalMs`."""

    line: int
    env: Mapping[str, str] = field(default_factory=dict)
    fields: Json = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    variables: dict[str, dict[str, str]] = field(default_factory=dict)  # used under each top-level field
    notes: list[LineError] = field(default_factory=list)

    def text(self, node: Node, path: str) -> str:
        """A scalar with its variables filled in. That happens after parsing, so a value is never YAML."""
        self.lines.setdefault(path, node.line)
        if not isinstance(node.value, str):
            raise self.error(path, "expected one value; put text that starts with [ or { in quotes")
        size = 0

        def filled(match: re.Match[str]) -> str:
            nonlocal size
            name, default = match.groups()
            if match[0] == "$${":
                return "${"
            if not name:
                raise self.error(
                    path, "write a variable as ${NAME} or ${NAME:-default}, and a plain ${ as $${"
                )
            used = self.variables.setdefault(_top(path), {})
            if default is not None and not self.env.get(name):
                return default
            if name not in self.env:
                raise LineError(
                    node.line, f"the variable {name} is not set; set it, or write $${{ for a plain ${{"
                )
            value = used[name] = self.env[name]
            size += len(value)
            if size > MAX_BYTES or re.search("[\ud800-\udfff]", value):
                raise LineError(node.line, f"the variable {name} is too long, or is not UTF-8 text")
            return value

        return _VARIABLE.sub(filled, node.value) if "${" in node.value else node.value

    def flag(self, node: Node, path: str) -> bool:
        if (value := _FLAGS.get(self.text(node, path).strip().lower())) is None:
            raise self.error(path, "expected true or false")
        return value

    def number(self, node: Node, path: str) -> int | float:
        text = re.sub(r"(?<=\d)_(?=\d)", "", self.text(node, path).strip().removeprefix("+"))
        if (value := _number(text)) is None:
            raise self.error(path, "expected a number")
        return int(value) if value == int(value) and abs(value) < 2**53 else value

    def data(self, node: Node, path: str) -> Any:
        """Free JSON. Only what JSON itself would write as a number, boolean or null is one."""
        if isinstance(node.value, dict):
            return {key: self.data(item, path) for key, item in node.value.items()}
        if isinstance(node.value, list):
            return [self.data(item, path) for item in node.value]
        if node.bare and (node.null or node.value.lower() in ("true", "false")):
            return _FLAGS.get(node.value.lower())
        number = _number(node.value) if node.bare else None
        return self.text(node, path) if number is None else number

    def note(self, line: int, message: str) -> None:
        self.notes.append(LineError(line, message))

    def error(self, path: str, message: str) -> LineError:
        known = path
        while known and known not in self.lines:
            known = known[: max(known.rfind("."), known.rfind("["), 0)]
        spelled = self.spellings.get(known, known) + path[len(known) :]
        message = self.hidden(path, message)
        return LineError(self.lines.get(known, self.line), f"{spelled}: {message}" if spelled else message)

    def hidden(self, path: str, text: str, *, quotes: bool = True) -> str:
        """Without the values of the variables in a field. A message may quote only a piece of one."""
        used = {value: name for name, value in self.variables.get(_top(path), {}).items() if value}
        if not used:
            return text
        values = "|".join(map(re.escape, sorted(used, key=len, reverse=True)))
        if not quotes:
            return re.sub(values, lambda match: f"${{{used[match[0]]}}}", text)
        names = ", ".join(f"${{{name}}}" for name in used.values())
        text = re.sub(rf"""(?<!\w)(['"]).*\1|(?<!\w)(?:{values})(?!\w)""", "…", text, flags=re.DOTALL)
        return f"{text} (uses {names})"

    def variables_in(self, path: str) -> dict[str, str] | None:
        """None where the field names no variable; empty where only defaults were used."""
        return self.variables.get(_top(path))

    @property
    def name(self) -> str:
        return self.hidden("name", str(self.fields.get("name", "")), quotes=False)


@dataclass
class JobEntry:
    job: Entry
    endpoints: list[Entry]


def manifest(jobs: list[JobEntry]) -> Json:
    return {"jobs": [each.job.fields | {"endpoints": [e.fields for e in each.endpoints]} for each in jobs]}


def _top(path: str) -> str:
    return re.split(r"[.\[]", path, maxsplit=1)[0]


def _number(text: str) -> int | float | None:
    if not (match := NUMBER.match(text)):
        return None
    if not (match[2] or match[3]):
        return int(text)
    return value if abs(value := float(text)) != float("inf") else None
