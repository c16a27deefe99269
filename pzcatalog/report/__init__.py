"""Figures, and the page that a build leaves."""
