"""The blocks of PNG and GIF files, which tell a whole file from a cut one."""

import struct
import zlib
from collections.abc import Iterator

from skellamctl.io.raw import TRUNCATED
from skellamctl.model.errors import SkellamError

KEY = "skellamctl"  # Marks the text that holds the record.
Chunk = tuple[bytes, bytes]  # Kind and content.


def png_chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    place, kind = 8, b""
    while kind != b"IEND":
        if place + 12 > len(content):
            raise SkellamError(TRUNCATED)
        size, kind = struct.unpack_from(">I4s", content, place)
        yield kind, memoryview(content)[place + 8 : place + 8 + size]
        place += 12 + size


def packed(chunk: Chunk) -> bytes:
    kind, data = chunk
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def check_gif(content: bytes) -> None:
    """A GIF does not count its frames, so only its trailer shows that they are all there."""

    def palette_size(flags: int) -> int:
        return 3 * 2 ** (1 + flags % 8) if flags >= 128 else 0

    try:
        place = 13 + palette_size(content[10])
        while (kind := content[place]) != ord(";"):
            if kind not in b",!":  # Padding.
                place += 1
                continue
            place += 2 if kind == ord("!") else 11 + palette_size(content[place + 9])
            while content[place]:
                place += 1 + content[place]
            place += 1
    except IndexError:
        raise SkellamError(TRUNCATED) from None
