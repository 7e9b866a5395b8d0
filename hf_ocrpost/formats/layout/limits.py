"""How much markup is read. A newspaper page with a box for each character is near 10 MB, and 10 elements deep."""

from hf_ocrpost.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_TAGS = 2_000_000
MAX_DEPTH = 100

_SPLIT_IT = "split it into a file for each page"


def check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"expected at most {MAX_BYTES >> 20} MB of markup in {name}, found more; {_SPLIT_IT}")


def check_tags(count: int, name: str) -> None:
    if count > MAX_TAGS:
        raise InputError(f"expected at most {MAX_TAGS:,} tags in {name}, found {count:,}; {_SPLIT_IT}")


def check_depth(depth: int, name: str) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"expected elements nested at most {MAX_DEPTH} deep in {name}, found deeper ones; export the page again"
        )
