"""Save a fit to a file, and load it. docs/file-format.md describes the format."""
