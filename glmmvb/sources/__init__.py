"""Where tables come from: memory, files and folders."""
