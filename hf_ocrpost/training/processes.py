"""Dividing work among the processes of a run. Every process must make the same calls, in the same order."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from accelerate import PartialState
from accelerate.utils import broadcast_object_list, gather_object

from hf_ocrpost.errors import InputError

T = TypeVar("T")
R = TypeVar("R")


def on_first(work: Callable[[], R]) -> R:
    """The first process works, and all get its result, or its complaint: otherwise they would wait for ever."""
    state = PartialState()
    if state.num_processes == 1:
        return work()
    outcome: tuple[Any, Exception | None] = None, None
    if state.is_main_process:
        try:
            outcome = work(), None
        except (InputError, OSError) as error:
            outcome = None, error
    [received] = broadcast_object_list([outcome])
    # The sender gets a copy back too, but it is the original that owns temporary files.
    result, complaint = outcome if state.is_main_process else received
    if complaint:
        raise complaint
    return result


def on_each(work: Callable[[], R]) -> list[R]:
    return gather_object([work()])


def shared_out(work: Callable[[Sequence[T]], list[R]], items: Sequence[T]) -> list[R]:
    """`work(items)`, with each item done by one process. Nothing is padded, so nothing counts twice."""
    state = PartialState()
    count = state.num_processes
    shares = on_each(lambda: work(items[state.process_index :: count]))
    return [shares[index % count][index // count] for index in range(len(items))]
