"""Each kind of model, beside its network or its HMMs."""
