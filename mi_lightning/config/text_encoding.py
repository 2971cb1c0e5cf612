"""Turns the bytes of a text file into lines, however an editor or a spreadsheet saved them."""

import codecs

UNREADABLE = "\ufffd"


def decode_lines(raw: bytes, encoding: str = "utf-8") -> list[str]:
    """`encoding` is for a file that shows none. Bytes that do not fit it become UNREADABLE."""
    start = raw[:200]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8"
    elif abs(lead := start[::2].count(0) - start[1::2].count(0)) > len(start) / 4:
        encoding = "utf-16-be" if lead > 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").rstrip("\x1a").replace("\ufeff", "")
    for space in "\u00a0\u202f":
        text = text.replace(space, " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
