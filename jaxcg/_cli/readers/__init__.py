"""Reads matrices and vectors. The modules here raise `ValueError`, and `files` names the file."""

from jaxcg._cli.readers.files import read_matrix, read_vector

__all__ = ["read_matrix", "read_vector"]
