"""Voting among several readings of the same lines."""
