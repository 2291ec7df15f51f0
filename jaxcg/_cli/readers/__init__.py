"""Reads matrices and vectors. The modules here raise `ValueError`, and `files` names the file."""

from jaxcg._cli.readers.files import read_matrix, read_vector
from jaxcg._cli.readers.structure import asymmetry

__all__ = ["asymmetry", "read_matrix", "read_vector"]
