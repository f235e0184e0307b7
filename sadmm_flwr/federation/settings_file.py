"""This module reads the TOML files that people edit and send: a site's rules and invitation."""

import codecs
import tomllib
from pathlib import Path
from typing import Any


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, also in the encodings that Windows saves. A bad one raises `ValueError`."""
    data = path.read_bytes()
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf_16 else "utf-8-sig")
    except UnicodeError:
        raise ValueError("save it as UTF-8") from None
    return tomllib.loads("\n".join(text.splitlines()))
