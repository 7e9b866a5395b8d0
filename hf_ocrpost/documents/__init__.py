"""Every file format, and reading and writing files for every command."""
