"""The models that correct one word at a time: NATAS and the context model."""
