"""The proposer of any model, whether it stands alone or is made of others."""

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.correction.combination import Combination, System
from hf_ocrpost.models.composite.model import CompositeModel
from hf_ocrpost.models.factors import Factors
from hf_ocrpost.models.loading import proposer_for
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.settings import Settings


def proposer_of(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase | None,
    *,
    batch_size: int | None = None,
    factors: Factors = (),
) -> Proposer:
    if not isinstance(model, CompositeModel):
        return proposer_for(model, tokenizer, batch_size=batch_size, factors=factors)
    members = model.ranked_members()
    if model.config.is_ensemble:
        others = [member.model for member in members[1:]]
        return proposer_for(*members[0], batch_size=batch_size, factors=factors, others=others)
    systems = [
        System(proposer_of(*member, batch_size=batch_size, factors=factors), Settings.of(member.model.config))
        for member in members
    ]
    return Combination(systems, model.lexicon)
