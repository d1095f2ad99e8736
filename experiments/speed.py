"""How fast is hwrjax beside its peers and baselines, and how does its time grow?"""

from experiments.benchmarks import (
    ctc,
    growth,
    hybrid,
    lanes,
    large_list,
    own_program,
    sweeps,
    whole_path,
)
from experiments.benchmarks.spread_states import spread_states
from experiments.harness.corpus import subset
from experiments.harness.study import Study
from experiments.harness.timing import on_several_devices
from hwrjax import load_lexicon
from hwrjax.formats.ground_truth import read_ground_truth

_IMAGES = 300


def run(study: Study) -> None:
    """Times exclude compilation, which has its own column."""
    posteriors = ctc.load_posteriors(study)
    title = f"CTC search of {len(posteriors.matrices)} words"
    study.table(title, ctc.against_beam_search(study, posteriors))
    study.table("Lanes at work", lanes.useful_lanes(study, posteriors))
    if not study.quick:
        study.table("The hybrid model's search", hybrid.against_baselines(study))
        study.table("Ten million entries (recombined names)", large_list.measure(posteriors))
        from_files(study)
        study.table("Ten times the usual size", growth.ten_times(study))
    sweep(study, posteriors)


def from_files(study: Study) -> None:
    """Words against the list, and lines against none. With no set of lines, words stand in."""
    words = lines = subset(study.corpus.samples("test"), _IMAGES)
    lexicon = load_lexicon(study.corpus.entries)
    study.table("Words, from file to result", whole_path.against_rapidocr(study, words, lexicon))
    study.table("`recognize` in a program of one's own", own_program.against_read(study))
    if manifest := study.corpus.extra("hands/copiste/test.csv"):
        lines = subset(read_ground_truth(manifest), _IMAGES)
        study.table("Lines, from file to result", whole_path.against_rapidocr(study, lines, None))
    study.table("Start-up", whole_path.start_up(study, lines))


def sweep(study: Study, posteriors: ctc.Posteriors) -> None:
    """The tables that are plotted."""
    panels = []
    for title, measure, x in (
        ("Lexicon size", sweeps.lexicon_size, "entries"),
        ("Frames", sweeps.frames, "frames"),
        ("Batch size", sweeps.batch_size, "batch"),
        ("Devices", sweeps.devices, "devices"),
    ):
        rows = measure(study, posteriors)
        study.table(title, rows)
        panels.append((title, rows, x, "ms a word", None))
    rows = on_several_devices(spread_states, study.scale((32, 512, 1536, 3584), (32,)))
    study.table("Viterbi with its states spread over devices", rows)
    study.plot(*panels, ("States over devices", rows, "states", "ms", "devices"), log="xy")
