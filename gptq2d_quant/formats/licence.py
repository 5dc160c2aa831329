"""The licence that a model's card names."""

from pathlib import Path
from typing import Any

import yaml
from huggingface_hub.repocard import REGEX_YAML_BLOCK

from gptq2d_quant.settings.values import listed


def licence_of(folder: Path) -> dict[str, Any]:
    """The licence fields of a model card's header. A card may hold anything else, or be broken."""
    try:
        lines = (folder / "README.md").read_text("utf-8-sig", "replace").splitlines()
        found = REGEX_YAML_BLOCK.search("\n".join(map(str.rstrip, lines)))
        header = yaml.load(found[2], yaml.BaseLoader) if found else None  # every scalar is text
    except (OSError, RecursionError, yaml.YAMLError):
        return {}
    header, fields = header if isinstance(header, dict) else {}, {}
    for key in ("license", "license_name", "license_link"):
        texts = [k.strip() for k in listed(header.get(key)) if isinstance(k, str)]
        if texts := [text for text in texts if text not in ("", "null", "~")]:
            fields[key] = texts if len(texts) > 1 else texts[0]
    return fields
