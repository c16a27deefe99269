"""The stages of a build, and their work files."""
