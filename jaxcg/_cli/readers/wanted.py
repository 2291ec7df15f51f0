"""What is sought in a file that holds several arrays, or that can be read in several ways."""

from typing import Any, NamedTuple


class Wanted(NamedTuple):
    """A vector of `length` entries or, without a length, a square matrix."""

    length: int | None = None

    @property
    def name(self) -> str:
        return "A" if self.length is None else "b"

    def __str__(self) -> str:
        return "a square matrix" if self.length is None else f"a vector of {self.length} entries"

    def fits(self, shape: tuple[int, ...]) -> bool:
        if self.length is None:
            return len(shape) == 2 and shape[0] == shape[1] > 0
        return shape in ((self.length,), (self.length, 1), (1, self.length))

    def choose(self, arrays: dict[str, Any]) -> Any:
        """The only array, the one with the usual name, or the only one of the right shape."""
        named = [name for name in arrays if name.rpartition(".")[2] == self.name]
        fitting = [name for name, array in arrays.items() if self.fits(array.shape)]
        not_scalar = [name for name in fitting if max(arrays[name].shape) > 1]
        chosen = named or not_scalar or fitting or list(arrays)
        if len(chosen) != 1:
            raise self.undecided(chosen)
        return arrays[chosen[0]]

    def undecided(self, names: list[str]) -> ValueError:
        listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        return ValueError(
            f"expected {self}, but it holds {listed or 'no array of numbers'}; "
            f"save the one you mean by itself, or name it {self.name}"
        )
