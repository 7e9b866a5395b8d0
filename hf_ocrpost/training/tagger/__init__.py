"""Training the tagger and the noisy-channel model, on pairs or on uncorrected OCR."""
