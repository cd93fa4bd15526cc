"""Open a file as text, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

from xr_stslr._messages import some, warn

File = str | os.PathLike[str] | IO[Any]
_Result = TypeVar("_Result")

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_SPREADSHEET = "a spreadsheet. Use xr_stslr.from_table(pandas.read_excel(path))"
_NETCDF = "a NetCDF file. Use xr_stslr.from_cf(xarray.open_dataset(path))"
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"CDF\x01": _NETCDF,
    b"CDF\x02": _NETCDF,
    b"\x89HDF": _NETCDF,
    b"PAR1": "a Parquet file. Use xr_stslr.from_table(pandas.read_parquet(path))",
}


def name_of(file: File) -> str:
    """The file's name, quoted for a message."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return repr(Path(name).name) if isinstance(name, str | os.PathLike) else "the file"


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [m for m in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", m)]
    if {"[Content_Types].xml", "content.xml"} & {*members}:
        raise ValueError(f"{name} is {_SPREADSHEET}.")
    tables = [m for m in members if m.lower().endswith((".csv", ".tsv"))] or members
    if len(tables) != 1:
        raise ValueError(
            f"{name} must hold one table, but holds {some(tables) or 'none'}. Unpack it, and "
            "give the path of one or a list of them."
        )
    return tables[0]


def _peek(stream: IO[bytes]) -> bytes:
    start = stream.read(8)
    stream.seek(0)
    return start


@contextlib.contextmanager
def _unpacked(source: Path | bytes, name: str) -> Iterator[IO[bytes]]:
    """The file's bytes. Its start tells the compression, since names are often wrong."""
    with contextlib.ExitStack() as stack:
        keep = stack.enter_context
        stream: IO[bytes] = keep(
            source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
        )
        try:
            if (start := _peek(stream)).startswith(b"PK\x03\x04"):
                archive = keep(zipfile.ZipFile(stream))
                stream = keep(archive.open(_only_member(archive, name)))
            elif magic := next(filter(start.startswith, _UNPACKERS), None):
                stream = keep(_UNPACKERS[magic](stream))
            if magic := next(filter(_peek(stream).startswith, _NOT_TEXT), None):
                raise ValueError(f"{name} is {_NOT_TEXT[magic]}.")
            yield stream
        except (
            zipfile.BadZipFile,
            gzip.BadGzipFile,
            lzma.LZMAError,
            zlib.error,
            EOFError,
        ) as error:
            raise ValueError(f"{name} is damaged or cut short ({error}). Fetch it again.") from None


def _marked_encoding(start: bytes) -> str | None:
    if mark := next(filter(start.startswith, _MARKS), None):
        return _MARKS[mark]
    return {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(b"\0"))


def _guess_code_page(stream: IO[bytes], name: str) -> str:
    """The code page of a file that is not UTF-8."""
    foreign: dict[bytes, int] = {}
    for number, line in enumerate(stream, 1):
        if not line.isascii():
            for cell in re.split(rb"[,;\t\r\n]", line):
                if not cell.isascii():
                    foreign.setdefault(cell, number)
        if len(foreign) > 1000:  # ample for a guess, and a long file need not be read through
            break
    broken = [cell for cell in foreign if "\ufffd" in cell.decode(errors="replace")]
    sample = b"\n".join(foreign)
    # A few pairs of bytes in any code page are UTF-8 by chance.
    letters = [letter for letter in sample.decode(errors="replace") if not letter.isascii()]
    if letters.count("\ufffd") <= len(letters) / 3:
        where = f" in line {foreign[broken[0]]} ({broken[0]!r})" if broken else ""
        raise ValueError(
            f"{name} is UTF-8 text with bytes of another encoding{where}. Retype them, and save "
            "the file as UTF-8."
        )
    page = "cp1252"
    # Statistics mislead on a few accents amid ASCII; they serve for other scripts.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", sample):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        page = "latin-1" if best is None else best.encoding
    warn(
        f"{name} is not UTF-8, and is read as {page}, which gives "
        f"{some((cell.decode(page, 'replace') for cell in broken), 3)}. If that is wrong, save "
        "it as UTF-8 or name its encoding, as in read_csv(..., encoding='cp1250')."
    )
    return page


def read_text(file: File, encoding: str | None, parse: Callable[[IO[str]], _Result]) -> _Result:
    """What `parse` makes of the file's text, which is streamed."""
    name = name_of(file)
    source: Path | bytes
    if isinstance(file, str | os.PathLike):
        source = Path(file).expanduser()
    elif not hasattr(file, "read") or hasattr(file, "columns"):
        raise TypeError(
            f"Expected a path or an open file; got a {type(file).__name__}. "
            "A table in memory goes to xr_stslr.from_table(frame)."
        )
    elif isinstance(content := file.read(), str):
        source = content.encode()
        encoding = "utf-8"
    else:
        source = content

    with _unpacked(source, name) as stream:

        def decoded(codec: str) -> _Result:
            stream.seek(0)
            text = io.TextIOWrapper(stream, codec)
            try:
                return parse(text)
            finally:
                text.detach()

        encoding = encoding or _marked_encoding(_peek(stream))
        if encoding is None:
            with contextlib.suppress(UnicodeDecodeError):
                return decoded("utf-8")
            stream.seek(0)
            encoding = _guess_code_page(stream, name)
        try:
            codecs.lookup(encoding)
        except LookupError:
            raise ValueError(f"encoding={encoding!r} is not known. Try 'cp1252'.") from None
        try:
            return decoded(encoding)
        except UnicodeError as error:
            raise ValueError(
                f"{name} is not {encoding} text ({error}). Save it as UTF-8, or name its encoding "
                "with read_csv(..., encoding=...)."
            ) from None
