"""The size of the files that are read."""

MAX_BYTES = 2**28
MAX_CELLS = 2**26


class TooLargeError(ValueError):
    """A file past a limit."""


def check_bytes(size: int, what: str = "the file") -> None:
    if size > MAX_BYTES:
        raise TooLargeError(f"{what} is larger than the limit of {MAX_BYTES // 2**20} MiB.")


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"{rows:,} rows of {columns:,} columns are past the limit of {MAX_CELLS:,} cells."
        )
