"""Numbers as people read them."""


def percent(share: float | None) -> str:
    return "n/a" if share is None else f"{share:.1%}"


def level_name(level: float) -> str:
    return f"{100 * level:.6g}%"


def figure(value: float | None, absent: str = "n/a") -> str:
    if value is None:
        return absent
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:#.3g}"
