import torch
from torch import Tensor, nn

_REACH = 8


class Attention(nn.Module):
    """The global attention of Luong et al. (2015).

    A `guided` one adds a learned score for the distance from the position being written. That starts out favouring
    the same position, so the network copies within a hundred steps and not thousands.
    """

    def __init__(self, width: int, *, guided: bool) -> None:
        super().__init__()
        self.query = nn.Linear(width, width, bias=False)
        self.nearness = nn.Parameter(-1.5 * torch.arange(-_REACH, _REACH + 1).abs()) if guided else None

    def forward(self, state: Tensor, memory: Tensor, is_padding: Tensor, position: int) -> Tensor:
        scores = (memory * self.query(state)[:, None]).sum(dim=2)
        if self.nearness is not None:
            distances = torch.arange(memory.shape[1], device=memory.device) - position
            scores = scores + self.nearness[distances.clamp(-_REACH, _REACH) + _REACH]
        weights = scores.masked_fill(is_padding, -torch.inf).softmax(dim=1)
        return (weights[:, :, None] * memory).sum(dim=1)
