"""Bytes to text."""

import codecs
import contextlib
import re

from jaxr0._core.messages import worded

from .cells import folded
from .request import Request

# The UTF-32 marks begin like the UTF-16 ones, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1251", "cp1253", "cp1254", "mac_roman"]


def decode(data: bytes, request: Request) -> str:
    encoding = request.encoding or _evident_encoding(data)
    if encoding is None:
        encoding = _code_page(data, request)
        request.note(
            f"The text is not UTF-8 and was read as {encoding}; " + worded("pass <encoding=> if names look garbled.")
        )
    else:
        request.note(f"The text was read as {encoding}.")
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            worded('<encoding> must name a text encoding, such as "latin-1"; got ') + f"{encoding!r}."
        ) from None
    except UnicodeError as error:
        raise ValueError(
            f"The file is not valid {encoding} ({error}). " + worded("Name its encoding with <encoding=>.")
        ) from None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeError:
        return None
    return "utf-8"


def _code_page(data: bytes, request: Request) -> str:
    """Digits are the same in all of these, so the choice affects names only."""
    lines = (line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(list(dict.fromkeys(lines))[:5000])
    texts = {}
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            texts[page] = sample.decode(page)
    asked = [*request.column_names, *(value for values in request.where.values() for value in values)]
    if asked := [folded(name) for name in asked if not name.isascii()]:
        for page, text in texts.items():
            if all(name in folded(text) for name in asked):
                return page
    # Statistics are unreliable on the few words of a header, so the two commonest cases go by their shape.
    if re.search(rb"[\x81-\x9f]", sample) and re.search(
        "[\u3040-\u30ff\u4e00-\u9fff]{2}|[年月週]", texts.get("cp932", "")
    ):
        return "cp932"
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252" if "cp1252" in texts else "latin-1"

    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=list(texts)).best()
    return best.encoding if best else "latin-1"
