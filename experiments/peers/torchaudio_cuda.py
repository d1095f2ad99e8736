"""torchaudio's prefix beam search for CUDA. It takes no lexicon, so its job is the easier one."""

from collections.abc import Callable

import numpy as np
import torch
from torchaudio.models.decoder import cuda_ctc_decoder


def beam_search(log_probs: np.ndarray, alphabet: str, beam: int) -> Callable[[], list[str]]:
    """For a batch whose blank is first. It is on the GPU before the clock starts, as ours is."""
    decoder = cuda_ctc_decoder(["<blank>", *alphabet], nbest=1, beam_size=beam)
    scores = torch.from_numpy(log_probs).cuda().contiguous()
    lengths = torch.full((len(scores),), scores.shape[1], dtype=torch.int32, device="cuda")
    return lambda: ["".join(found[0].words) for found in decoder(scores, lengths)]
