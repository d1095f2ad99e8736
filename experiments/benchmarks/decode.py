"""The public `decode` on saved posteriors: its time against flashlight's, and its confidence.

python -m experiments.benchmarks.decode POSTERIORS.npz WORDS.txt
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import hwrjax
from experiments.peers.flashlight import Flashlight
from hwrjax.metrics import summarise


def milliseconds(run: Callable[[], Any], words: int) -> tuple[float, Any]:
    """Processor time for a word, and the result."""
    start = time.process_time()
    result = run()
    return 1000 * (time.process_time() - start) / words, result


def main(posteriors: str, words: str) -> None:
    """The file holds `log_probs` with the blank first, `alphabet` and `texts`."""
    saved, lexicon = np.load(posteriors), hwrjax.load_lexicon(words)
    matrices, alphabet = list(saved["log_probs"].astype(np.float32)), "".join(saved["alphabet"])
    peer = Flashlight([entry for entry in lexicon.entries if set(entry) <= set(alphabet)], alphabet)
    emissions = [peer.prepare(matrix) for matrix in matrices]
    for top, beam in ((1, 10), (10, 100)):
        decode = partial(hwrjax.decode, alphabet=alphabet, lexicon=lexicon, top=top)
        decode(matrices[:20])
        ours, readings = milliseconds(partial(decode, matrices), len(matrices))
        beams = map(partial(peer, beam=beam), emissions)
        theirs, _ = milliseconds(partial(list, beams), len(matrices))
        summary = summarise(readings, saved["texts"].tolist())
        print(
            f"top {top}: {ours:.2f} ms a word, {ours / theirs:.2f} times flashlight's beam of "
            f"{beam}; top-1 {summary['top1']:.1%}, mean confidence "
            f"{np.mean([reading.confidence for reading in readings]):.1%}, calibration error "
            f"{summary['calibration_error']:.1%}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
