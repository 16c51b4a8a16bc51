"""Recognising a file's format by its first bytes."""

import re

from cmc_spark.errors import InputError
from cmc_spark.io.files import FileInfo
from cmc_spark.io.reading.text.first_lines import encoding_of, first_bytes

_CONVERT = "Save it as Parquet or CSV"
_UNREADABLE = {
    rb"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    rb".{257}ustar": "a tar archive. Unpack it, and give the files inside",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it, and give the files inside",
    rb"\xfd7zXZ": "compressed by xz. Unpack it, or use gzip or bzip2",
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard. Unpack it, or use gzip or bzip2",
    rb"ARROW1\0|FEA1": f"a Feather or Arrow file. {_CONVERT}",
    rb"Obj\x01": f"an Avro file. {_CONVERT}",
    rb"\x93NUMPY": f"a NumPy array. {_CONVERT}, or use cmc_spark.complete",
    rb"\x89HDF|MATLAB \d": f"an HDF5 or MATLAB file. {_CONVERT}",
    rb"SQLite format 3\0": f"an SQLite database. {_CONVERT}",
    rb"\x80[\x02-\x05]": f"a Python pickle. {_CONVERT}",
}
_BINARY = {rb"PAR1": "parquet", rb"ORC.*\0": "orc"}
# What pandas' to_json writes unless told otherwise: an object per column, or one for all.
_BY_COLUMN = (
    r'\s*\{\s*("[^"]*"\s*:\s*\{(\s*"\d+"\s*:[^{},]*,){9}'
    r'|"columns"\s*:\s*\[|"schema"\s*:\s*\{\s*"fields")'
)
_COMMENTS = r"(\s*(#|//)[^\r\n]*[\r\n])*\s*"
_TEXT = {
    r"\s*%%matrixmarket": "matrix-market",
    _COMMENTS + r"""\{\s*(u?["']|\})""": "json",
    _COMMENTS + r"\[\s*[{\[]": "json-array",
}


def recognise(file: FileInfo, declared_encoding: str | None, skipped_lines: int = 0) -> str:
    start = first_bytes(file, 4_096)
    for signature, cause in _UNREADABLE.items():
        if re.match(signature, start, re.S):
            raise InputError(f"{file.location.shown} is {cause}.")
    for signature, kind in _BINARY.items():
        if re.match(signature, start, re.S):
            return kind
    text = start.decode(encoding_of(start, declared_encoding), "replace").lstrip("\ufeff")
    text = "\n".join([line for line in text.splitlines() if line.strip()][skipped_lines:])
    if re.match(_BY_COLUMN, text):
        raise InputError(
            f"{file.location.shown} is one JSON object for a whole table, as pandas' to_json "
            'writes by default. Give an object per rating: to_json(orient="records", lines=True).'
        )
    return next((kind for mark, kind in _TEXT.items() if re.match(mark, text, re.I)), "csv")
