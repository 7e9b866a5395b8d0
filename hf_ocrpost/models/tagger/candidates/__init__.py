"""The second pass: whole words that could replace a doubtful one."""
