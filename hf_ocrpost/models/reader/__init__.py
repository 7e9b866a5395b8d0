"""The rescorer: a pretrained causal language model reads the page, bound to the OCR by the costs of misreading."""
