"""Text as spreadsheets and people save it."""

import codecs
import unicodedata

from cwas_dask.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))


def decode(data: bytes, name: str) -> str:
    """Unicode by its mark or its pattern of bytes; failing that, the Western Windows code page."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for candidate in [encoding, "cp1252", "latin-1"] if encoding == "utf-8" else [encoding]:
        try:
            text = data.decode(candidate).rstrip("\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if candidate != encoding:
                warn(
                    f"{name}: it is not Unicode, so it is read as Windows-1252. If names look wrong, save it as UTF-8."
                )
            return text.translate(_INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name}: this is not a text file. Save it as UTF-8 text.")


def tidy(cell: str) -> str:
    """A cell without stray spaces, in one Unicode form."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()


def fold(name: str) -> str:
    """The form in which two spellings of a name are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
