"""The models that write text token by token: what they share, and each kind's own part."""
