"""The covariances of random terms. Each structure is one class."""
