"""Scoring of a run against the truth, which no node has."""
