"""`read` and its relatives: the stages joined over a stream of images."""
