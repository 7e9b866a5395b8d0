"""What a chat template puts around a message and its answer, so that a model answers at once and alike on any day."""

import re
from typing import NamedTuple

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.config_checks import PROMPT_FIELD

# Some templates write today's date. This takes the place of their clock, since transformers passes them no functions.
# Saved models were trained with this date, so it must not change.
_STOPPED_CLOCK = """{% macro strftime_now(format) %}{{ format
    | replace('%F', '%Y-%m-%d') | replace('%T', '%H:%M:%S') | replace('%Y', '2024') | replace('%y', '24')
    | replace('%m', '07') | replace('%-m', '7') | replace('%B', 'July') | replace('%b', 'Jul')
    | replace('%d', '26') | replace('%-d', '26') | replace('%e', '26') | replace('%A', 'Friday') | replace('%a', 'Fri')
    | replace('%H', '12') | replace('%I', '12') | replace('%M', '00') | replace('%S', '00') | replace('%p', 'PM')
    | replace('%Z', '') | replace('%z', '')
}}{% endmacro %}
"""
_ANSWER_FIELD, _REASONING_FIELD = "{answer}", "{reasoning}"
_OPEN_REASONING = re.compile(r"<(?P<tag>[\w:]*(?:think|thought|reason)\w*)>(?P<space>\s*)\Z", re.IGNORECASE)
_REASONING_BLOCK = f"<think>\n{_REASONING_FIELD}\n</think>\n\n"


class Turn(NamedTuple):
    """The text that a model reads, the white space before its answer, and what follows the answer."""

    request: str
    gap: str
    closing: str


def render_turn(tokenizer: PreTrainedTokenizerBase, prompt: str, answer_prefix: str) -> Turn:
    request = _render_request(tokenizer, prompt) + answer_prefix
    before, closing = _render_answer(tokenizer, prompt)
    gap = before.removeprefix(request)
    return Turn(request, gap if gap.isspace() else "", closing)


def find_answer_prefix(tokenizer: PreTrainedTokenizerBase, prompt: str) -> str:
    """Returns what takes a model from the template's generation prompt, past any reasoning, to its answer."""
    if not tokenizer.chat_template:
        return ""
    request = _render_request(tokenizer, prompt)

    def continuation(**message: str) -> str:
        before, _ = _render_answer(tokenizer, prompt, **message)
        rest = before[len(request) :].replace(_REASONING_FIELD, "")
        return rest if before.startswith(request) and rest.strip() else ""

    # gpt-oss names a channel. Qwen3's thinking models close their reasoning.
    if prefix := continuation():
        return prefix
    # DeepSeek-R1 and GLM-Z1 open their reasoning, but show none in a finished turn.
    if opened := _OPEN_REASONING.search(request):
        return f"{opened['space']}</{opened['tag']}>{2 * opened['space']}"
    # Other models open it themselves. Their templates show it only when it is given, or else remove it.
    if prefix := continuation(reasoning_content=_REASONING_FIELD):
        return prefix
    before, _ = _render_answer(tokenizer, prompt, content=_REASONING_BLOCK + _ANSWER_FIELD)
    is_removed = before.rstrip() == request.rstrip() and not request.rstrip().endswith("</think>")
    return _REASONING_BLOCK.replace(_REASONING_FIELD, "") if is_removed else ""


def _render_request(tokenizer: PreTrainedTokenizerBase, prompt: str) -> str:
    if PROMPT_FIELD not in (request := _render(tokenizer, prompt)):
        raise InputError(f"the chat template of {tokenizer.name_or_path} leaves out the user's message; correct it")
    return request


def _render_answer(tokenizer: PreTrainedTokenizerBase, prompt: str, **message: str) -> tuple[str, str]:
    """Returns the text before and after the answer in a finished turn."""
    answer = {"role": "assistant", "content": _ANSWER_FIELD, **message}
    before, _, after = _render(tokenizer, prompt, answer).rpartition(_ANSWER_FIELD)
    return before, after


def _render(tokenizer: PreTrainedTokenizerBase, prompt: str, *answers: dict[str, str]) -> str:
    messages = [{"role": "user", "content": prompt}, *answers]
    options = {"tokenize": False, "enable_thinking": False, "add_generation_prompt": not answers}
    try:
        template = _STOPPED_CLOCK + tokenizer.get_chat_template()
        return tokenizer.apply_chat_template(messages, chat_template=template, **options)
    except (TemplateError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"the chat template of {tokenizer.name_or_path} fails ({reason}); correct it") from error
