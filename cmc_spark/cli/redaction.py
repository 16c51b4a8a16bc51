"""Keeping secrets out of logs, summaries and reports."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

HIDDEN = "***"
_SECRET_WORD = r"secret|passw|pwd|token|credential|signature|sas\b|sig\b|key\b|key\."
_URL_PASSWORD = re.compile(r"(?<=://)[^\s/:@]*:[^\s@]+(?=@)")
_ASSIGNMENT = re.compile(rf"([\w.-]{{0,80}}(?:{_SECRET_WORD})[\w.-]{{0,80}}=)([^\s&;'\"]+)", re.I)
# Shorter values would blank out ordinary words and numbers.
_MIN_LENGTH = 6


@dataclass
class Redactor:
    secrets: set[str] = field(default_factory=set)

    def learn_text(self, text: str) -> None:
        """Spark repeats a path's secrets in other forms, so they are hidden everywhere."""
        for login in _URL_PASSWORD.findall(text):
            self.secrets |= {login, login.partition(":")[2]}
        self.secrets |= {value for _, value in _ASSIGNMENT.findall(text)}

    def learn_settings(self, settings: Mapping[str, str]) -> None:
        for key, value in settings.items():
            self.learn_text(value)
            if re.search(_SECRET_WORD, key, re.I):
                self.secrets.add(value)

    def text(self, text: str) -> str:
        text = _URL_PASSWORD.sub(HIDDEN, text)
        for secret in sorted(self.secrets, key=len, reverse=True):
            if len(secret) >= _MIN_LENGTH:
                text = text.replace(secret, HIDDEN)
            else:
                text = (
                    re.sub(f"(?<==){re.escape(secret)}(?![\\w.])", HIDDEN, text) if secret else text
                )
        return text

    def value(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.value(nested) for key, nested in value.items()}
        if isinstance(value, list | tuple):
            return [self.value(nested) for nested in value]
        return self.text(value) if isinstance(value, str) else value
