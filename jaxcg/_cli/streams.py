"""Standard output and standard error, which may be closed or full."""

import contextlib
import os
import sys
from typing import TextIO

from jaxcg._cli.errors import InputError


def write(stream: TextIO | None, lines: str) -> None:
    """Write and flush. Python makes a stream `None` if the caller closed it, wanting nothing."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(lines.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python would flush again at exit, print a second error and change the exit status.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise InputError(f"cannot write the report: {error.strerror}") from error


def complain(message: str) -> None:
    printable = "".join(character if character.isprintable() else " " for character in message)
    with contextlib.suppress(InputError):
        write(sys.stderr, f"jaxcg: {printable}\n")
