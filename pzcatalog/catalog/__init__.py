"""What a build leaves behind: its files, its manifest, and reading them back."""
