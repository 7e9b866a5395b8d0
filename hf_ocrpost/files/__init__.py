"""Opening inputs and writing outputs, for every command."""
