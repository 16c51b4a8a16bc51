"""The start of a file, decompressed and decoded."""

import bz2
import codecs
import json
import re
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from cmc_spark.errors import InputError
from cmc_spark.io.files import FileInfo

SAMPLE_BYTES = 2**18
SAMPLE_LINES = 2_000
MAX_LINE_BYTES = 4 * 2**20
# A task survives a line of this length.
PROBE_STRIDE = 32 * 2**20
LINE_BREAK = re.compile(r"\r\n|\n|\r")


def compression(data: bytes) -> str | None:
    """Return the file extension by which Spark would know to decompress these bytes."""
    if data.startswith(b"\x1f\x8b"):
        return ".gz"
    return ".bz2" if re.match(rb"BZh\d1AY&SY", data) else None


def first_bytes(file: FileInfo, size: int) -> bytes:
    data = file.location.read(size)
    try:
        if compression(data) == ".gz":
            return zlib.decompressobj(wbits=31).decompress(data, size)
        if compression(data) == ".bz2":
            # A block must be whole before it gives any text.
            return bz2.BZ2Decompressor().decompress(file.location.read(size + 2**20), size)
    except (zlib.error, OSError) as error:
        raise InputError(f"{file.location.shown} is damaged: {error}. Copy it again.") from error
    return data


def encoding_of(data: bytes, declared: str | None) -> str:
    return codecs.lookup(declared or json.detect_encoding(data)).name.removesuffix("-sig")


@dataclass(frozen=True)
class FirstLines:
    encoding: str
    lines: list[str]  # without the blank ones


def read_start(file: FileInfo, declared_encoding: str | None) -> tuple[str, str]:
    """Return the encoding and the first text, which may end anywhere."""
    data = first_bytes(file, SAMPLE_BYTES)
    encoding = encoding_of(data, declared_encoding)
    return encoding, data.decode(encoding, "replace").lstrip("\ufeff")


def _too_long(file: FileInfo) -> InputError:
    return InputError(
        f"{file.location.shown} has a line longer than {MAX_LINE_BYTES:,} bytes, the limit. "
        "Check that it is delimited text, or give it as Parquet with a row per rating."
    )


def _is_unbroken(data: bytes) -> bool:
    return b"\n" not in data and b"\r" not in data


def _probe(file: FileInfo, start: int) -> None:
    if start:
        stretches = (file.location.read(size, start) for size in (4_096, MAX_LINE_BYTES + 1))
        is_long = all(map(_is_unbroken, stretches)) and file.size - start > MAX_LINE_BYTES
    else:
        # A compressed file can be read only from its start.
        data = first_bytes(file, 2 * PROBE_STRIDE)
        starts = range(0, len(data) - MAX_LINE_BYTES, MAX_LINE_BYTES)
        is_long = any(_is_unbroken(data[at : at + MAX_LINE_BYTES + 1]) for at in starts)
    if is_long:
        raise _too_long(file)


def refuse_huge_lines(files: list[FileInfo]) -> None:
    """Look for lines that would exhaust a task's memory before its parser could refuse them."""
    largest = max(files, key=lambda file: file.size)
    if compression(largest.location.read(16)):
        _probe(largest, 0)
        return
    places = [(file, at) for file in files for at in range(PROBE_STRIDE, file.size, PROBE_STRIDE)]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda place: _probe(*place), places))


def read_first_lines(file: FileInfo, declared_encoding: str | None) -> FirstLines:
    for size in (SAMPLE_BYTES, 3 * MAX_LINE_BYTES):
        data = first_bytes(file, size)
        encoding = encoding_of(data, declared_encoding)
        lines = LINE_BREAK.split(data.decode(encoding, "replace").lstrip("\ufeff"))
        is_cut = len(data) == size
        if not is_cut or len(lines) > 10:
            break
    if max(map(len, lines)) > MAX_LINE_BYTES:
        raise _too_long(file)
    if "\0" in lines[0] or "\0" in "".join(lines[1:5]):
        raise InputError(
            f"{file.location.shown} has a NUL byte, so it is damaged or is not text, Parquet or "
            "ORC. Save it as one of these, or name its --encoding."
        )
    whole = lines[:-1] if is_cut else lines
    return FirstLines(encoding, [line for line in whole if line.strip()][:SAMPLE_LINES])
