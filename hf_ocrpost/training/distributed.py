"""Training in several processes. Every process must make the same calls, in the same order.

FSDP trains a sharded copy of the model, and the model itself stays whole, to be validated and saved: all processes
must call a sharded model in step, which they cannot do while they correct different lines.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from accelerate import PartialState
from accelerate.utils import broadcast_object_list, gather_object
from torch import nn
from transformers import PreTrainedModel

from hf_ocrpost.errors import InputError

T = TypeVar("T")
R = TypeVar("R")


def run_on_main(work: Callable[[], R]) -> R:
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


def run_on_each(work: Callable[[], R]) -> list[R]:
    return gather_object([work()])


def distribute(work: Callable[[Sequence[T]], list[R]], items: Sequence[T]) -> list[R]:
    """`work(items)`, with each item done by one process. Nothing is padded, so nothing counts twice."""
    state = PartialState()
    count = state.num_processes
    shares = run_on_each(lambda: work(items[state.process_index :: count]))
    return [shares[index % count][index // count] for index in range(len(items))]


def copy_to_shard(model: PreTrainedModel) -> PreTrainedModel:
    configs = (model.config, getattr(model, "generation_config", None))
    twin = copy.deepcopy(model, {id(config): config for config in configs})
    try:
        embedding = twin.get_input_embeddings()
    except NotImplementedError:
        # accelerate asks every model.
        twin.get_input_embeddings = lambda: None
        return twin
    # accelerate shards this module apart, and torch refuses that if the encoder and decoder have others of one weight.
    for parent in list(twin.modules()):
        for name, child in list(parent.named_children()):
            if isinstance(child, nn.Embedding) and child.weight is embedding.weight:
                setattr(parent, name, embedding)
    return twin


def gather_into(model: PreTrainedModel, sharded: nn.Module) -> None:
    """Every process must call it."""
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict

    model.load_state_dict(get_model_state_dict(sharded, options=StateDictOptions(full_state_dict=True)))
