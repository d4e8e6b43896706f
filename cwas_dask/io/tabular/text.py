"""Text as spreadsheets and people save it."""

import codecs
import unicodedata
from collections.abc import Callable

from cwas_dask.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))
# From the escape of a byte that is not UTF-8 to what it means in Windows-1252.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def encoding_of(data: bytes) -> str:
    """Recognise a file's encoding by its byte-order mark, or by the pattern of zeros in its first bytes."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def decode(data: bytes, name: str) -> str:
    """Decode a text file. Bytes that are not Unicode are read in the Western Windows code page, with a warning."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict").rstrip("\0")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file. Save it as UTF-8 text.")
    return cleaned(text, lambda doubt: warn(f"{name}: {doubt}"))


def cleaned(text: str, doubt: Callable[[str], object]) -> str:
    """Remove escaped bytes and invisible characters from decoded text. `doubt` is called with any warning."""
    # Byte by byte, so that a level is one level in rows pasted from both kinds of file.
    if not text.isascii() and (western := text.translate(_WESTERN)) != text:
        doubt("it is not Unicode, so it is read as Windows-1252. If names look wrong, save it as UTF-8.")
        text = western
    return text.translate(_INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")


def tidy(cell: str) -> str:
    """Return a cell without stray spaces, in one Unicode form."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()


def is_blank(cell: str) -> bool:
    """Tell whether a cell holds nothing, or one of the usual ways to say so."""
    return cell.lower() in ("", "n/a", "na", "nan", "<na>", "#n/a", "null", ".")


def fold(name: str) -> str:
    """Return the form in which two spellings of a name are compared, without case or repeated spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
