"""Files in and out, for commands that rewrite them. Nothing here loads torch."""
