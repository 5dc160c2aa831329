"""Reading YAML as people type it.

Scalars stay text, and the schema decides what they mean. So `1e-2` is a number where one is
wanted, and a column called `no` is not `False`.
"""

from pathlib import Path
from typing import Any

import yaml

from gptq2d_quant.errors import UserError
from gptq2d_quant.settings.values import key_name

MAX_BYTES = 4 << 20
MAX_DEPTH = 20
MAX_VALUES = 500_000  # counted with aliases expanded
_STANDARD = "tag:yaml.org,2002:"
_TAGS = {"null", "bool", "int", "float", "str", "timestamp", "seq", "map", "value", "merge"}


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read the config {path}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise UserError(f"{path} is larger than a config's limit of {MAX_BYTES >> 20} MiB")
    try:
        _check_depth(path, data)
        documents = [
            _Converter(path).convert(node) for node in yaml.compose_all(data, yaml.SafeLoader)
        ]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; quote a pattern that starts with *" if "alias" in str(error) else ""
        raise UserError(f"{path}, line {line}: not valid YAML: {error.problem}{hint}") from error
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from error
    documents = [document for document in documents if document is not None] or [{}]
    if len(documents) > 1 or not isinstance(documents[0], dict):
        raise UserError(f"{path} must hold one set of `key: value` lines")
    return documents[0]


def _check_depth(path: Path, data: bytes) -> None:
    depth = 0
    for event in yaml.parse(data, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise UserError(f"{path} nests deeper than the limit of {MAX_DEPTH} levels")


class _Converter:
    def __init__(self, path: Path) -> None:
        self.path, self.values = path, 0

    def convert(self, node: yaml.Node, depth: int = 0) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or depth > MAX_DEPTH:
            limits = f"{MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise self._error(node, f"aliases expand past the limit of {limits}")
        tag = node.tag.removeprefix(_STANDARD)
        if tag not in _TAGS:
            raise self._error(node, f"the tag {tag} is not supported")
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth + 1)
        return None if tag == "null" else node.value

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        merged, own, lines = {}, {}, {}  # type: ignore[var-annotated]
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be plain text")
            value = self.convert(item, depth)
            if key.tag == _STANDARD + "merge":
                for other in value if isinstance(value, list) else [value]:
                    if not isinstance(other, dict):
                        raise self._error(key, "<< needs a mapping")
                    merged = {**other, **merged}
                continue
            if (name := key_name(key.value)) in lines:
                raise self._error(key, f"the key {key.value} repeats line {lines[name]}")
            own[key.value], lines[name] = value, key.start_mark.line + 1
        return {**merged, **own}

    def _error(self, node: yaml.Node, problem: str) -> UserError:
        return UserError(f"{self.path}, line {node.start_mark.line + 1}: {problem}")
