"""This module decodes a text file into lines, however an editor or a spreadsheet saved it."""

import codecs

# Unicode's replacement character, which stands for bytes that could not be decoded.
UNREADABLE = "\ufffd"
_SAMPLE_BYTES = 200
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARK = "\ufeff"
_NON_BREAKING_SPACES = "\u00a0\u202f"


def decode_lines(raw: bytes, encoding: str = "utf-8") -> list[str]:
    """Return the lines of a text file, without line endings and with only ordinary spaces.

    Args:
        raw: The content of the file.
        encoding: The encoding to use if none can be detected. Bytes that are not valid in the
            encoding become `UNREADABLE`.
    """
    text = raw.decode(_detect_encoding(raw) or encoding, errors="replace")
    text = text.rstrip(_DOS_END_OF_FILE).replace(_BYTE_ORDER_MARK, "")
    for space in _NON_BREAKING_SPACES:
        text = text.replace(space, " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _detect_encoding(raw: bytes) -> str | None:
    """Detect the encoding from a byte-order mark or from zero bytes. Return None if unsure."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if raw.startswith(codecs.BOM_UTF8):
        return "utf-8"
    # In UTF-16, every ASCII character has a zero byte, which comes first if it is big-endian.
    sample = raw[:_SAMPLE_BYTES]
    even_zeros, odd_zeros = sample[::2].count(0), sample[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(sample) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None
