"""Check that our encoder-decoders give the same output without this package, in transformers 5 and in 4.57.

It trains a tiny ByT5 with untied embeddings and each preset for two steps, and also checks any folders given.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors.torch import save_file

PAIRS = Path(__file__).parents[1] / "recipes/demo/train"
LINES = ["pessi rnaður kom heim i gær", "og pað var gott veður , sagði hann .", "Quoi ? a </s> b  ſ 1904"]
TOKENS = 48
TOLERANCE = 1e-4


def tiny_byt5(folder: Path) -> Path:
    shape = {"vocab_size": 384, "d_model": 32, "d_kv": 8, "d_ff": 64, "num_layers": 2, "num_heads": 2}
    config = transformers.T5Config(**shape, feed_forward_proj="gated-gelu", decoder_start_token_id=0)
    torch.manual_seed(0)
    model = transformers.T5ForConditionalGeneration(config)
    # Only letters come out, so that there is text to compare.
    head = torch.zeros(384, 32).index_copy(0, torch.arange(100, 126), torch.randn(26, 32))
    transformers.ByT5Tokenizer().save_pretrained(folder)
    weights = {name: value.clone() for name, value in model.state_dict().items()}
    save_file(weights | {"lm_head.weight": head}, folder / "model.safetensors")
    as_published = config.to_dict() | {"tie_word_embeddings": False}
    del as_published["scale_decoder_outputs"]
    (folder / "config.json").write_text(json.dumps(as_published))
    return folder


def trained(root: Path) -> list[Path]:
    from hf_ocrpost import PostCorrectionConfig, PostCorrectionTrainer, load_pairs

    pairs = load_pairs(PAIRS)
    starts = {"byt5": tiny_byt5(root / "base"), **{name: name for name in ("char", "wordpiece", "sentencepiece")}}
    for name, start in starts.items():
        quick = {"max_steps": 2, "per_device_train_batch_size": 2, "eval_strategy": "no", "save_strategy": "no"}
        config = PostCorrectionConfig(str(root / name), bf16=False, **quick)
        PostCorrectionTrainer(start, config, train_dataset=pairs, eval_dataset=pairs.select([5])).train()
    return [root / name for name in starts]


@torch.no_grad()
def observe(folder: str) -> dict[str, Any]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = transformers.AutoModelForSeq2SeqLM.from_pretrained(folder)
    inputs = tokenizer(LINES, padding=True, return_tensors="pt")
    logits = model(**inputs, decoder_input_ids=inputs["input_ids"]).logits
    texts = tokenizer.batch_decode(model.generate(**inputs, max_new_tokens=TOKENS), skip_special_tokens=True)
    seen = {"ids": inputs["input_ids"].tolist(), "logits": logits.log_softmax(-1)[:, :8].tolist(), "generate": texts}
    if transformers.__version__.startswith("4."):
        fix = transformers.pipeline("text2text-generation", model=folder)
        seen["pipeline"] = [row["generated_text"] for row in fix(LINES, max_new_tokens=TOKENS, batch_size=3)]
    assert "hf_ocrpost" not in sys.modules
    return seen


def observed_by(python: str, folders: list[Path]) -> tuple[str, list[dict[str, Any]]]:
    done = subprocess.run([python, __file__, "--observe", *folders], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment with transformers 4.57, torch and no more")
    parser.add_argument("folders", nargs="*", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        folders = [*trained(Path(root)), *args.folders]
        (new_version, new), (old_version, old) = (observed_by(each, folders) for each in (sys.executable, args.python))
    print(f"transformers {old_version} against {new_version}")
    failures = 0
    for folder, ours, theirs in zip(folders, new, old, strict=True):
        gap = (torch.tensor(ours["logits"]) - torch.tensor(theirs.pop("logits"))).abs().max().item()
        same = {name: value == ours.get(name, ours["generate"]) for name, value in theirs.items()}
        failures += gap > TOLERANCE or not all(same.values())
        verdicts = "; ".join(f"{name}: {'same' if is_same else 'DIFFERENT'}" for name, is_same in same.items())
        print(f"{folder.name}: log probabilities within {gap:.0e}; {verdicts}; {theirs['pipeline'][0]!r}")
    return 1 if failures else 0


if __name__ == "__main__":
    if sys.argv[1:2] == ["--observe"]:
        print(json.dumps([transformers.__version__, [observe(folder) for folder in sys.argv[2:]]]))
    else:
        sys.exit(main())
