"""Correcting whole collections: planned before a model is loaded, resumable, and shared among workers."""
