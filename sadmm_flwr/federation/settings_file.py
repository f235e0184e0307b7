"""The TOML files that people edit and send: a site's rules, and its invitation."""

import tomllib
from pathlib import Path
from typing import Any


def read_toml(path: Path) -> dict[str, Any]:
    """Also as Windows saves it. A ValueError says what is wrong."""
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise ValueError("save it as UTF-8") from None
    return tomllib.loads("\n".join(text.splitlines()))
