"""Reading a TOML file, however an editor saved it."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from dilated_jax.errors import InputError

# The marks of UTF-32 begin like those of UTF-16, so they come first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not Unicode text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        mend = "check the quotes and brackets there"
        if any(mark in text for mark in "“”‘’"):
            mend = 'replace curly quotes with straight ones (")'
        elif "\xa0" in text:
            mend = "replace no-break spaces with ordinary ones"
        elif "\\" in text:
            mend = "write paths with / or in 'single quotes'"
        raise InputError(f"not valid TOML: {error}; {mend}") from None
