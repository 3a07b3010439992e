"""Reading a file's bytes, decompressed if necessary. The format is recognised by content, not by name."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from qbdlib.errors import InvalidModelError

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_MAX_COMPRESSION_LAYERS = 3
_CHUNK = 2**24
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    RuntimeError,
)


def too_large(limit: int, unpacked: bool) -> InvalidModelError:
    what = "unpacked, the file" if unpacked else "the file"
    return InvalidModelError(f"{what} is over the limit of {limit / 1e9:g} GB: split it by time")


def read_bytes(path: Path, limit: int, notes: list[str]) -> bytes:
    """The file's content, unpacked up to at most `limit` bytes. A workbook, which is a zip file, is kept."""
    try:
        if path.stat().st_size > limit:
            raise too_large(limit, unpacked=False)
        content = path.read_bytes()
    except OSError as error:
        raise InvalidModelError(f"cannot read the file: {error.strerror}") from None
    try:
        for _ in range(_MAX_COMPRESSION_LAYERS + 1):
            inner = _open_inner_file(content, limit, notes)
            if inner is None:
                return content
            content = _read_limited(inner, limit)
    except _UNPACKING_ERRORS as error:
        raise InvalidModelError(f"the file cannot be unpacked ({error!s:.80}): unpack it yourself") from None
    raise InvalidModelError(
        f"the file has over {_MAX_COMPRESSION_LAYERS} layers of compression: unpack it first"
    )


def _open_inner_file(content: bytes, limit: int, notes: list[str]) -> Any:
    """The file inside a compressed stream or an archive, opened; None if the content is neither."""
    for signature, open_stream in _STREAMS.items():
        if content.startswith(signature):
            return open_stream(io.BytesIO(content))
    if content.startswith(ZIP) and zipfile.is_zipfile(io.BytesIO(content)):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist()):
            files = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            return archive.open(_log_member(files, notes))
        if sum(entry.file_size for entry in archive.infolist()) > limit:
            raise too_large(limit, unpacked=True)
    if content[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        return tar.extractfile(_log_member([entry.name for entry in tar if entry.isfile()], notes))
    return None


def _log_member(names: list[str], notes: list[str]) -> str:
    """The name of the only file in an archive that is not hidden, a README or a licence."""
    shown = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    not_logs = "readme", "license", "licence"
    logs = [name for name in shown if PurePosixPath(name).stem.lower() not in not_logs]
    if len(logs) != 1:
        raise InvalidModelError(f"the archive holds {len(logs)} files, {logs!r:.200}: unpack the one to read")
    if len(shown) > 1:
        notes.append(f"Read {logs[0]!r} from the archive.")
    return logs[0]


def _read_limited(file: IO[bytes], limit: int) -> bytes:
    """All the bytes of the file, read in chunks so that one over the limit is refused early."""
    unpacked = io.BytesIO()
    with file:
        while chunk := file.read(_CHUNK):
            if unpacked.tell() + len(chunk) > limit:
                raise too_large(limit, unpacked=True)
            unpacked.write(chunk)
    return unpacked.getvalue()
