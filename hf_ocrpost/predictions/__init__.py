"""Another program's output as a source of edits."""
