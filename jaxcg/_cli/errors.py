"""The one error that the command reports without a traceback."""


class InputError(Exception):
    """A fault in what the user gave, told in one line."""
