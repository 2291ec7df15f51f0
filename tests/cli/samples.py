"""Files that hold A = [[4, -1], [-1, 4]] or b = (3, 5), and the means to make more."""

import io
import tarfile
import zipfile

import numpy as np
import scipy.io

A = np.array([[4.0, -1.0], [-1.0, 4.0]])
B = np.array([3.0, 5.0])


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def mat(compressed=False, version="5", **arrays):
    return saved(scipy.io.savemat, arrays, do_compression=compressed, format=version)


def market(banner, lines):
    return f"%%MatrixMarket matrix {banner}\n{lines.replace('|', chr(10))}\n".encode()


def boeing(kind, count, formats, lines, sides=""):
    cards = "".join(f"{n:14}" for n in (3, 1, 1, 1, int(bool(sides))))
    sizes = f"{kind:14}{2:14}{2:14}{count:14}{0:14}"
    return "\n".join(["Title", cards, sizes, formats, *[sides] * bool(sides), *lines, ""]).encode()


def tar(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


MATRIX = market("coordinate real symmetric", "2 2 3|1 1 4|2 1 -1|2 2 4")
VECTOR = market("array real general", "2 1|3|5")
