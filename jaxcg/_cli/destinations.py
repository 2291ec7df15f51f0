"""Writes files without harming an input, or an earlier file when the write fails."""

import contextlib
import os
import pathlib
import re
import secrets
import stat
from collections.abc import Iterator

from jaxcg._cli.errors import InputError

_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+")


def require_safe(outputs: dict[str, pathlib.Path], inputs: dict[str, pathlib.Path]) -> None:
    """Refuse, before any work, what could not be written or would overwrite another file named."""
    taken = dict(inputs)
    for option, path in outputs.items():
        with _blaming(path):
            for other, other_path in taken.items():
                if _is_same(path, other_path):
                    raise InputError(
                        f"{path}: {option} would overwrite {other}; choose another name"
                    )
            if path.is_dir():
                raise InputError(f"{path}: it is a folder; {option} needs the name of a file")
            # A rename would pass over the protection of the file that it replaces.
            if path.exists() and not os.access(path, os.W_OK):
                raise InputError(f"{path}: cannot write it: it is read-only")
            folder = _real(path).parent
            if not (_is_stream(path) or folder.is_dir() and os.access(folder, os.W_OK)):
                raise InputError(f"{path}: its folder does not exist or is read-only")
        taken[f"the file of {option}"] = path


def is_standard_output(path: pathlib.Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(1)) and not path.samefile(os.devnull)
    except OSError:
        return False


def write(path: pathlib.Path, content: bytes) -> None:
    with _blaming(path):
        if not _is_stream(path):
            _replace(_real(path), content)
            return
        # Opened anew, standard output would lose its place in a file that it is redirected to.
        with open(os.dup(1), "wb") if is_standard_output(path) else path.open("ab") as stream:
            stream.write(content)


@contextlib.contextmanager
def _blaming(path: pathlib.Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from error


def _real(path: pathlib.Path) -> pathlib.Path:
    return pathlib.Path(os.path.realpath(path))


def _is_same(path: pathlib.Path, other: pathlib.Path) -> bool:
    if path.exists() and os.path.exists(other):
        return path.samefile(other) and not path.is_char_device()
    return _real(path) == _real(other)


def _is_stream(path: pathlib.Path) -> bool:
    """Whether it is a device, a pipe or an open descriptor, which a rename must not replace."""
    is_special = path.exists() and not path.is_file()
    return is_special or is_standard_output(path) or bool(_DESCRIPTOR.fullmatch(str(path)))


def _replace(target: pathlib.Path, content: bytes) -> None:
    draft = target.with_name(f".jaxcg-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(FileNotFoundError):
                _inherit(draft, target.stat())
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _inherit(draft: pathlib.Path, earlier: os.stat_result) -> None:
    # Only root may give a file away, Windows has no owners, and some file systems have no modes.
    for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(draft, owner, group)
    with contextlib.suppress(PermissionError):
        draft.chmod(stat.S_IMODE(earlier.st_mode))
