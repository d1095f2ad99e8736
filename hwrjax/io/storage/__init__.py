"""Our own files: models, pretrained weights and the cache."""
