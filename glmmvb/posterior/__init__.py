"""The posterior that a fit keeps."""
