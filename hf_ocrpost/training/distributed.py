"""Training in several processes. Every process must make the same calls, in the same order.

FSDP trains a sharded copy of the model. The original stays unsharded, for validation and saving, because all processes
must call a sharded model together, which they cannot do while they correct different lines.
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
    """Runs `work` in the main process. Every process gets its result or its error, so that none waits for ever."""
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
    # The main process keeps the original and not the broadcast copy, because the original owns temporary files.
    result, failure = outcome if state.is_main_process else received
    if failure:
        raise failure
    return result


def run_on_each(work: Callable[[], R]) -> list[R]:
    """Runs `work` in every process, and returns the results in order of rank."""
    return gather_object([work()])


def distribute(work: Callable[[Sequence[T]], list[R]], items: Sequence[T]) -> list[R]:
    """Computes `work(items)`, with the items divided among the processes. No item is repeated as padding."""
    state = PartialState()
    count = state.num_processes
    results = run_on_each(lambda: work(items[state.process_index :: count]))
    return [results[index % count][index // count] for index in range(len(items))]


def copy_for_sharding(model: PreTrainedModel) -> PreTrainedModel:
    """Returns a copy of the model for FSDP to shard. It shares the original's configs."""
    configs = (model.config, getattr(model, "generation_config", None))
    clone = copy.deepcopy(model, {id(config): config for config in configs})
    try:
        embedding = clone.get_input_embeddings()
    except NotImplementedError:
        # accelerate calls this method on every model.
        clone.get_input_embeddings = lambda: None
        return clone
    # accelerate shards the embedding separately, which torch refuses if other modules share its weight.
    for parent in list(clone.modules()):
        for name, child in list(parent.named_children()):
            if isinstance(child, nn.Embedding) and child.weight is embedding.weight:
                setattr(parent, name, embedding)
    return clone


def gather_into(model: PreTrainedModel, sharded: nn.Module) -> None:
    """Copies the weights of `sharded` into `model`. Every process must call it."""
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict

    model.load_state_dict(get_model_state_dict(sharded, options=StateDictOptions(full_state_dict=True)))
