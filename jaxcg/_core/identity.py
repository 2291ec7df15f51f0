"""Keys for the caches of `jit` that never ask the user's objects whether they are equal."""

import types


class Identity:
    """Equal only for the same object, or the same method of the same object.

    It keeps that object alive, so that its identity is not reused.
    """

    def __init__(self, value: object) -> None:
        self.value = value
        self._key: tuple[object, ...] = (id(value),)
        if isinstance(value, types.MethodType):
            self._key = id(value.__self__), id(value.__func__)
        elif isinstance(value, types.BuiltinMethodType):
            self._key = id(value.__self__), value.__name__

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other._key == self._key
