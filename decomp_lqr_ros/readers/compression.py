"""Decompresses the parts of a bag, as far as they go if they were cut off."""

from contextlib import suppress
from importlib import import_module
from typing import Any


def decompressed(method: str, data: bytes) -> bytes:
    """Return as much as can be had of ``data``. The ``method`` is lz4, zstd, or empty for none."""
    if method == "lz4":
        return import_module("lz4.frame").LZ4FrameDecompressor().decompress(data)
    if method == "zstd":
        return zstd_decompressor().decompress(data)
    return data


def zstd_decompressor() -> Any:
    """Return a decompressor for one stream, from whichever library ``rosbags`` has brought."""
    for name in ("compression.zstd", "backports.zstd"):
        with suppress(ImportError):
            return import_module(name).ZstdDecompressor()
    return import_module("zstandard").ZstdDecompressor().decompressobj()
