"""FSDP trains a sharded copy of the model, and the model itself stays whole, to be validated and saved.

All processes must call a sharded model in step, which they cannot do while they correct different lines.
"""

import copy

from torch import nn
from transformers import PreTrainedModel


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
