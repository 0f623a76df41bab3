"""Amounts of memory as people write them."""

import re

from skellamctl.model.errors import SkellamError


def parse_size(size: str | int) -> int:
    """Bytes in a size such as ``500MB`` or ``2GiB``."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if not match or float(match[1]) == 0:
        raise SkellamError(f"{size!r} is not an amount of memory; write it like 500MB or 2GB")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(size: float) -> str:
    """A size that `parse_size` reads back, rounded up."""
    return f"{-(-size // 1e8) / 10:g}GB" if size > 2e9 else f"{-(-size // 1e6):g}MB"
