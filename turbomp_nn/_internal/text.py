"""Read text files in any of the Unicode encodings that editors and shells use."""

import codecs
from pathlib import Path

# The byte-order mark of UTF-32 starts with that of UTF-16, so UTF-32 is tested first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
UNDECODABLE = "\ufffd"


def read_text(path: Path) -> str:
    """The text of a file, as from `decode`."""
    return decode(path.read_bytes())


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32 with "\\n" between lines. Any other byte becomes `UNDECODABLE`."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
