"""Scheduled releases: their history, gates and metrics."""
