"""The default model, and the noisy-channel model that shares its lattice, language models and second pass."""
