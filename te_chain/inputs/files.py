"""Reads a file's bytes or text, within the size limits."""

import codecs
import io
import os
import re
import zipfile
import zlib
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.inputs.limits import MAX_FILE_BYTES, MAX_UNPACKED_BYTES
from te_chain.inputs.messages import some, suggestion, warn

CODE_PAGE_VARIABLE = "TE_CHAIN_CODE_PAGE"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Four accents or signs in a row, a byte that Windows-1252 lacks, or UTF-8. In a file of mixed encodings one
# name would become two accounts, and in another alphabet none would match its meter.
_NOT_WESTERN = re.compile(
    rb"[\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\x9f\xa1-\xbf]|\xe2[\x80-\x84][\x80-\xbf]"
    rb"|(?:[\xc4-\xf4][\x80-\xbf]+){2}"
)
_CLUTTER = re.compile(r"/$|^__MACOSX/|(^|/)\.DS_Store$")
_PLAIN_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    try:
        too_big = path.stat().st_size > most
        with path.open("rb") as file:
            data = b"" if too_big else file.read(most + 1)  # a pipe has no size
    except FileNotFoundError:
        beside = (other.name for other in path.parent.glob("*"))
        raise InputError(f"{path}: there is no such file{suggestion(path.name, beside, 0.8)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from error
    if too_big or len(data) > most:
        raise InputError(f"{path}: the file is larger than the limit of {most // 2**20} MiB")
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path, *, sure: bool = False) -> str:
    """Decodes UTF-8, UTF-16 or a Windows code page, with every line ended by a line feed.

    A code page cannot be told from its bytes. With `sure`, text that does not look Western is refused.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) * 4 > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and 0 in data:
        raise InputError(f"{path}: this is not a text file")
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise InputError(f"{path}, line {line}: it is not valid {encoding.upper()}") from error
        text = _from_code_page(data, f"{path}, line {line}", sure)
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _from_code_page(data: bytes, place: str, sure: bool) -> str:
    if name := os.environ.get(CODE_PAGE_VARIABLE):
        try:
            return data.decode(name)
        except (LookupError, ValueError) as error:
            raise InputError(
                f"{place}: it is not UTF-8, and {CODE_PAGE_VARIABLE}={name} fails: {error}"
            ) from error
    advice = f"save it as UTF-8, or name its code page, as in {CODE_PAGE_VARIABLE}=cp1251"
    if sure and _NOT_WESTERN.search(data):
        raise InputError(f"{place}: it is neither all UTF-8 nor Windows-1252; {advice}")
    warn(f"{place}: it is not UTF-8, so it is read as Windows-1252; if names look wrong, {advice}")
    return data.decode("cp1252", "replace")


def unzipped(data: bytes, path: Path) -> bytes:
    """Returns the one file in a zip archive, as meter data is often delivered. A workbook stays whole."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return data
            if "mimetype" in archive.namelist():
                raise InputError(f"{path}: this is an OpenDocument file; save it as .xlsx or CSV")
            members = [each for each in archive.infolist() if not _CLUTTER.search(each.filename)]
            if len(members) != 1:
                held = some(repr(each.filename) for each in members) or "nothing"
                raise InputError(f"{path}: a zip archive must hold one file, and this one holds {held}")
            # The other methods unpack a whole block at once, however large it turns out.
            if members[0].flag_bits & 1 or members[0].compress_type not in _PLAIN_METHODS:
                raise InputError(f"{path}: it has a password or an unusual compression; unpack it first")
            if members[0].file_size > MAX_FILE_BYTES:
                raise InputError(f"{path}: it unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MiB")
            with archive.open(members[0]) as file:
                return file.read(MAX_FILE_BYTES)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
        raise InputError(f"{path}: the workbook or zip archive is damaged") from error


def check_archive(data: bytes, path: Path) -> None:
    """Refuses a workbook that is small on disk and huge in memory."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{path}: the workbook is damaged or is not an .xlsx file") from error
    if size > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")


def scan_workbook(data: bytes, path: Path) -> list[int]:
    """Returns about how many filled rows each worksheet has, and refuses XML that could declare entities."""
    check_archive(data, path)
    counts = []
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in (each for each in archive.infolist() if each.filename.endswith((".xml", ".rels"))):
                rows = values = 0
                with archive.open(member) as file:
                    while chunk := file.read(2**22):
                        # Only the start of a document can hold its DOCTYPE.
                        if not rows and b"<!DOCTYPE" in chunk.replace(b"\0", b""):
                            raise InputError(f"{path}: it has a DOCTYPE, which can declare XML entities")
                        rows += chunk.count(b"</row>")
                        values += chunk.count(b"</v>") + chunk.count(b"</is>")
                counts += [min(rows, values)] * (rows > 0)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: the workbook is damaged or is not an .xlsx file") from error
    return counts
