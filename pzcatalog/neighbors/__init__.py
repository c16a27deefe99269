"""Nearest neighbours and ball counts: arrays in, arrays out."""
