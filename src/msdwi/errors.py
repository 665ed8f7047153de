"""The one exception that the command line shows without a traceback."""

from os import PathLike


class InputError(ValueError):
    """Something the user supplied cannot be used. `source` is the file, setting or argument at fault."""

    def __init__(self, source: str | PathLike[str], cause: str) -> None:
        super().__init__(source, cause)
        self.source, self.cause = source, cause

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"
