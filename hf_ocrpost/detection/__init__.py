"""Finding the words that are probably wrong, and what they might be, for people who review by hand."""
