"""Reading times that Spark's own cast cannot, or would misread."""

import re

import pandas as pd

DAY_AND_MONTH = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?!\d)"
# Hours ahead of UTC. Of zones that share a name, CST and AST are North America's, BST Britain's
# and IST India's.
_ZONES = (
    "HST-10 AKST-9 AKDT-8 PST-8 PDT-7 MST-7 MDT-6 CST-6 CDT-5 EST-5 EDT-4 AST-4 ADT-3 BRT-3 UTC+0 "
    "GMT+0 WET+0 WEST+1 BST+1 CET+1 CEST+2 EET+2 SAST+2 EEST+3 MSK+3 IST+5.5 SGT+8 HKT+8 AWST+8 "
    "JST+9 KST+9 ACST+9.5 AEST+10 ACDT+10.5 AEDT+11 NZST+12 NZDT+13"
)
ZONES = {name: float(hours) for name, hours in re.findall(r"([A-Z]+)(\S+)", _ZONES)}
ZONE_NAME = rf"(?<![A-Za-z/])({'|'.join(ZONES)})(?![A-Za-z+/-])"
_REWRITES = {
    # JavaScript ends on the zone's long name, and pandas would reverse the sign after GMT.
    r"\s*\([^)]*\)$|^\[|\]$": "",
    r"\s*(?:GMT|UTC)\s*(?=[+-]\d)": " ",
    # Oracle parts the hour by points, and a web server's log joins it to the year by a colon.
    r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)(?=[., ]|$)": r"\1:\2:\3",
    r"(/\d{4}):": r"\1 ",
}


def spelled_seconds(is_day_first: bool, texts: pd.Series) -> pd.Series:
    """Return seconds since 1970, or NaN. A time without a zone is taken as UTC."""
    texts = texts.astype(object).where(texts.notna(), "")
    for pattern, replacement in _REWRITES.items():
        texts = texts.str.replace(pattern, replacement, regex=True)
    has_offset = texts.str.contains(r":\d\d\S*\s*[+-]\d\d?:?\d\d")
    hours = texts.str.extract(ZONE_NAME)[0].map(ZONES).astype(float).mask(has_offset).fillna(0)
    texts = texts.str.replace(ZONE_NAME, "", regex=True).str.strip()
    # A parser would pass over the name of a zone that it does not know.
    texts = texts.mask(texts.str.contains(r":\d\d.* [A-Z]{2,4}T\b"), "")
    seconds, is_numeric = pd.Series(float("nan"), texts.index), texts.str.match(DAY_AND_MONTH)
    # pandas would take the day first in 2024/03/04 too.
    for rows, day_first in ((is_numeric, is_day_first), (~is_numeric, False)):
        times = pd.to_datetime(
            texts[rows], format="mixed", dayfirst=day_first, utc=True, errors="coerce"
        )
        seconds[rows] = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return seconds - 3_600 * hours
