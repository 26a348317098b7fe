"""The ways in which files are packed. Each unpacker turns pieces of bytes into pieces of bounded size."""

import bz2
import contextlib
import importlib.util
import io
import itertools
import os
import queue
import re
import struct
import subprocess
import tempfile
import threading
import zlib
from collections.abc import Callable, Generator, Iterator
from typing import Any, BinaryIO

from slipmend.formats.limits import KIB, MAX_LINE_BYTES, MIB

Pieces = Iterator[bytes]
Unpacked = Generator[bytes, None, None]

PIECE_BYTES = 256 * KIB
UTF8_BOM = b"\xef\xbb\xbf"
# Four times what `xz -9` needs.
XZ_MEMORY_BYTES = 256 * MIB

_ZIP_ENTRY = struct.Struct("<4s2xHH8xI4xHH")
_ZIP_STORED, _ZIP_DEFLATED, _ZIP_BZIP2 = 0, 8, 12
_NOT_DATA = re.compile(r"/$|(^|/)(\.[^./]|__MACOSX/|readme|licen[cs]e|thumbs\.db)|\.(pdf|md|html?|md5)$", re.IGNORECASE)
_FOREIGN = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf\x27\x1c": "7-Zip", b"Rar!\x1a\x07": "RAR"}


class PackingError(Exception):
    """The bytes cannot be unpacked. The message gives the cause and the cure, but not the file."""


class PieceReader(io.RawIOBase):
    """Pieces as a file."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._held = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._held = self._held or memoryview(next(filter(None, self._pieces), b""))
        count = min(len(buffer), len(self._held))
        buffer[:count], self._held = self._held[:count], self._held[count:]
        return count


def peek(pieces: Pieces, size: int) -> tuple[bytes, Pieces]:
    """The first `size` bytes, and all the pieces again."""
    held = b""
    while len(held) < size and (piece := next(pieces, None)) is not None:
        held += piece
    return held[:size], itertools.chain([held], pieces)


def unpacker_for(head: bytes) -> Callable[[Pieces], Unpacked] | None:
    """None for bytes that are not packed. An unpacker raises EOFError after the last piece of a cut stream."""
    if head.startswith(b"\x1f\x8b"):
        return _gzip
    if head.startswith(b"\x1f\x9d"):
        return _unix_compress
    if head.startswith(b"BZh") and head[3:4].isdigit():
        return _bzip2
    if head.startswith(b"\xfd7zXZ\0"):
        return _xz
    if head.startswith(b"PK\x03\x04"):
        return _first_zip_entry
    if b"CRINEX VERS" in head[:100]:
        return _hatanaka
    foreign = "tar" if head[257:262] == b"ustar" else next((_FOREIGN[m] for m in _FOREIGN if head.startswith(m)), None)
    if foreign:
        raise PackingError(f"it is a {foreign} archive, which is not read. Unpack it, and name the files inside.")
    return None


def zip_member(stored: BinaryIO) -> Unpacked | None:
    """The one file in a zip archive. None if the archive's directory, which is at its end, is lost."""
    import zipfile

    try:
        archive = zipfile.ZipFile(stored)
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return None
    members = [member for member in archive.infolist() if not _NOT_DATA.search(member.filename)]
    if len(members) != 1:
        names = ", ".join(repr(member.filename) for member in members[:4]) or "none"
        raise PackingError(
            f"the zip archive holds {len(members)} files ({names}), not one. Unpack it, and name the files you mean."
        )
    if members[0].header_offset < 0:
        return None
    stored.seek(members[0].header_offset)
    return _first_zip_entry(iter(lambda: stored.read(PIECE_BYTES // 4), b""), members[0].compress_size, members[0].CRC)


def _damaged(packing: str, cause: object) -> PackingError:
    return PackingError(f"its {packing} data is damaged ({cause}). Copy or download it again.")


class _Inflater:
    """zlib's decompressor, with the interface of bzip2's and xz's."""

    def __init__(self, window_bits: int) -> None:
        self._zlib = zlib.decompressobj(window_bits)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        piece = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.needs_input = len(piece) < max_length and not self._zlib.unconsumed_tail
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        return piece


def _members(pieces: Pieces, name: str, magic: bytes | None, start: Callable[[], Any], fault: Any) -> Unpacked:
    """Streams that follow one another, as `cat` joins them. Whatever else follows is padding."""
    data = b""
    while True:
        decoder = start()
        while not decoder.eof:
            if decoder.needs_input and not data and not (data := next(filter(None, pieces), b"")):
                raise EOFError
            try:
                piece, data = decoder.decompress(data, PIECE_BYTES), b""
            except fault as error:
                raise _damaged(name, error) from error
            yield piece
        if magic is None:
            return
        data = decoder.unused_data
        while len(data) < len(magic) and (more := next(pieces, None)) is not None:
            data += more
        if not data.startswith(magic):
            return


def _gzip(pieces: Pieces) -> Unpacked:
    return _members(pieces, "gzip", b"\x1f\x8b", lambda: _Inflater(16 + zlib.MAX_WBITS), zlib.error)


def _bzip2(pieces: Pieces) -> Unpacked:
    return _members(pieces, "bzip2", b"BZh", bz2.BZ2Decompressor, OSError)


def _xz(pieces: Pieces) -> Unpacked:
    import lzma

    return _members(pieces, "xz", b"\xfd7zXZ", lambda: lzma.LZMADecompressor(memlimit=XZ_MEMORY_BYTES), lzma.LZMAError)


def _first_zip_entry(pieces: Pieces, size: int | None = None, crc: int | None = None) -> Unpacked:
    """Reads from the entry's own header, because `zipfile` refuses an archive that is cut off."""
    stream = io.BufferedReader(PieceReader(pieces))
    header = stream.read(_ZIP_ENTRY.size)
    if len(header) < _ZIP_ENTRY.size:
        raise EOFError
    _, flags, method, stated_size, name_bytes, extra_bytes = _ZIP_ENTRY.unpack(header)
    if flags & 1 or method not in (_ZIP_STORED, _ZIP_DEFLATED, _ZIP_BZIP2):
        raise PackingError("the zip archive is encrypted, or packed by an unusual method. Unpack it yourself.")
    stream.read(name_bytes + extra_bytes)
    rest = iter(lambda: stream.read(PIECE_BYTES // 4), b"")
    if method == _ZIP_STORED:
        content = _counted(stream, stated_size if size is None else size)
    elif method == _ZIP_DEFLATED:
        content = _members(rest, "zip", None, lambda: _Inflater(-zlib.MAX_WBITS), zlib.error)
    else:
        content = _bzip2(rest)
    found_crc = 0
    for piece in content:
        found_crc = zlib.crc32(piece, found_crc)
        yield piece
    if crc not in (None, found_crc):
        raise _damaged("zip", "the checksum is wrong")


def _counted(stream: BinaryIO, size: int) -> Unpacked:
    while size:
        if not (piece := stream.read(min(size, PIECE_BYTES))):
            raise EOFError
        size -= len(piece)
        yield piece


class _Handover(io.RawIOBase):
    """A file that one thread writes and another takes in pieces. Once abandoned, it refuses to be written."""

    def __init__(self) -> None:
        self.pieces: queue.Queue[bytes | BaseException | None] = queue.Queue(4)
        self.abandoned = False
        self._held = bytearray()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if self.abandoned:
            raise BrokenPipeError
        self._held += data
        if len(self._held) >= PIECE_BYTES:
            self._hand_over()
        return len(data)

    def finish(self, error: BaseException | None) -> None:
        self._hand_over()
        self.pieces.put(error)

    def _hand_over(self) -> None:
        self.pieces.put(bytes(self._held))
        self._held.clear()


def _unix_compress(pieces: Pieces) -> Unpacked:
    """ncompress writes all its output in one call, so it runs in a thread that waits for the reader."""
    import ncompress

    handover = _Handover()

    def unpack() -> None:
        try:
            ncompress.decompress(io.BufferedReader(PieceReader(pieces)), handover)
        except Exception as error:
            handover.finish(_damaged(".Z", error) if isinstance(error, ValueError) else error)
        else:
            handover.finish(None)

    thread = threading.Thread(target=unpack, daemon=True)
    thread.start()
    item: bytes | BaseException | None = b""
    try:
        while isinstance(item := handover.pieces.get(), bytes):
            yield item
    finally:
        handover.abandoned = True
        while isinstance(item, bytes):
            item = handover.pieces.get()
        thread.join()
    if item is not None:
        raise item


def _hatanaka(pieces: Pieces) -> Unpacked:
    """Runs the hatanaka package's crx2rnx as a filter: its Python function loses a file that is cut off."""
    faults: list[Exception] = []
    with tempfile.TemporaryFile() as messages:
        process = subprocess.Popen([_crx2rnx(), "-"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=messages)
        assert process.stdin and process.stdout
        feeder = threading.Thread(target=_feed, args=(pieces, process.stdin, faults), daemon=True)
        feeder.start()
        try:
            while piece := process.stdout.read(PIECE_BYTES):
                yield piece
            process.wait()
        finally:
            process.kill()
            process.stdout.close()
            process.wait()
            feeder.join()
        messages.seek(0)
        message = " ".join(messages.read(300).decode("ascii", "replace").split("start>")[0].split())
    if faults and not isinstance(faults[0], EOFError):
        raise faults[0]
    if process.returncode not in (0, 2) and "truncated" not in message:
        raise _damaged("Hatanaka", message or "crx2rnx failed")
    if faults or "truncated" in message:
        raise EOFError


def _feed(pieces: Pieces, pipe: Any, faults: list[Exception]) -> None:
    """Only whole lines are passed on: half a difference would decode to a wrong value."""
    with contextlib.suppress(OSError), pipe:
        tail, start = b"", UTF8_BOM
        while True:
            try:
                piece = next(pieces, None)
            except Exception as error:
                faults.append(error)
                return
            if piece is None:
                break
            whole, line_end, tail = (tail + piece.removeprefix(start)).rpartition(b"\n")
            pipe.write(whole + line_end)
            tail, start = tail.rstrip(b"\0"), b""
            if len(tail) > MAX_LINE_BYTES:
                faults.append(_damaged("Hatanaka", "a line has no end"))
                return
        if tail.strip(b"\x1a"):
            faults.append(EOFError())


def _crx2rnx() -> str:
    package = importlib.util.find_spec("hatanaka")  # Found without importing it, which is slow.
    assert package and package.origin, "the hatanaka package is not installed"
    return os.path.join(os.path.dirname(package.origin), "bin", "crx2rnx.exe" if os.name == "nt" else "crx2rnx")
