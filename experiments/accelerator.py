"""Does this device give a CPU's answers, and how fast, for any batch and any size of list?

It needs no data, no download, and no package beyond JAX's own family and NumPy. A case that would
not end in the time that is left is named and left out.
"""

import gzip
import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from experiments.benchmarks import device_limits
from experiments.harness.study import Rate, Report, Row
from experiments.harness.svg import write_plots
from experiments.harness.timing import seconds
from experiments.synthetic import tables as synthetic
from hwrjax import research
from hwrjax.lexicon.entries import make_lexicon
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.lexicon.tree import Tree, build_trees
from hwrjax.models.line_model import FRAMES_A_LINE, LONG, STRIP_HEIGHT, View
from hwrjax.models.model_files import BUNDLED_FOLDER, model_of
from hwrjax.models.networks import STRIDE
from hwrjax.ops.compiler import compiler_options, for_outermost
from hwrjax.ops.placement import share_accelerators, widening
from hwrjax.recognize import recognize

SECONDS, _LONGEST_RUN = 440, 12
DEMO_WORDS = Path(__file__).with_name("synthetic") / "demo_words.npz"
"""The demo's synthetic words after the front end, which `experiments.demo_images` writes."""
_USUAL, _SMALLEST, _WORDS, _CHECKED = 80_000, 1_000, 256, 32
_SEARCHES = [(kind, method) for method in ("certified", "exhaustive") for kind in ("CTC", "spans")]
_TIME = "ms a word"


class Case(NamedTuple):
    """One program to time. The `kind` "recognize" is the whole of the model `fast`."""

    kind: str
    method: str
    entries: int
    batch: int

    @property
    def name(self) -> str:
        """Without its sizes."""
        return f"{self.kind}, {self.method}"


class Timed(NamedTuple):
    """A case's result, its best time, and its time to compile."""

    rows: np.ndarray
    scores: np.ndarray
    seconds: float
    compile_seconds: float


def run(out: Path, quick: bool) -> None:
    """Check, and then sweep. It exits with 1 if an answer differs."""
    share_accelerators()
    deadline = time.monotonic() + SECONDS
    report = Report("accelerator", out, "Synthetic names, tables and images.", quick)
    report.note(
        "Times are those of `jax.vmap` over the public call, with its inputs on the device."
    )
    if not check(report):
        sys.exit(1)
    limits = device_limits.measure(widening(jax.devices()[0]))
    report.table("The device's limits", [limits.row()])
    report.note(
        "A case's limit is the longest of: one call, reading its inputs once, and the arithmetic "
        "that it cannot avoid, which is the exhaustive scan's or the network's."
    )
    beside_peers(report)
    sweep(report, limits, deadline)


def check(report: Report) -> bool:
    """An accelerator's plan on this device, against the exhaustive scan on the CPU."""
    device, cpu, rows = jax.devices()[0], jax.devices("cpu")[0], list[Row]()
    if device == cpu:
        report.note("This is a CPU, so the check runs an accelerator's plan on it.")
    searches = report.scale([*_SEARCHES, ("recognize", "certified")], _SEARCHES[:1])
    reference = cache(lambda case: timed(case, cpu, "cpu", count=3))
    for kind, method in searches:
        entries = len(_places()) if kind == "recognize" else report.scale(10_000, _SMALLEST)
        case = Case(kind, method, entries, 8 if kind == "recognize" else _CHECKED)
        ours, theirs = (
            timed(case, device, "accelerator", count=3),
            reference(case._replace(method="exhaustive")),
        )
        gaps = np.abs(ours.scores - theirs.scores)
        # The network's own rounding differs, and may swap two entries that lie close together.
        slack = 0.5 if kind == "recognize" else 2e-3
        same = (ours.rows == theirs.rows)[:, 0] & (gaps.max(1) < slack)
        rows.append(
            {
                "call": case.name,
                "same answers": int(same.sum()),
                "of": case.batch,
                "largest gap in a score": gaps.max(),
            }
        )
        report.grow("The three best, against the CPU's", rows)
    return all(row["same answers"] == row["of"] for row in rows)


def beside_peers(report: Report) -> None:
    """The best of the usual list. Each peer that is not installed is named."""
    entries, device = report.scale(_USUAL, _SMALLEST), jax.devices()[0]
    words, texts = _words(), synthetic.texts_of(synthetic.names(entries))
    batch = report.scale(4096 if device.platform != "cpu" else _WORDS, _CHECKED)
    exact = timed(Case("CTC", "certified", entries, batch), device, device.platform)
    best = [texts[row] for row in exact.rows[:_WORDS, 0]]
    found, times = {"hwrjax, exact": best}, {"hwrjax, exact": exact.seconds / batch}
    for name, count, decode in _peers(report, texts, words.log_probs[np.arange(batch) % _WORDS]):
        found[name] = decode()[:_WORDS]
        times[name] = seconds(decode) / count
    rows = [
        {
            "decoder": name,
            _TIME: 1000 * times[name],
            "times hwrjax's": times[name] / times["hwrjax, exact"],
            "other than the best entry": Rate(np.not_equal(own, best)),
            "top-1": Rate(np.equal(own, texts[: len(own)])),
        }
        for name, own in found.items()
    ]
    report.table(f"CTC tables against {entries:,} entries", rows)


def _peers(
    report: Report, texts: list[str], log_probs: np.ndarray
) -> Iterator[tuple[str, int, Callable[[], list[str]]]]:
    if find_spec("flashlight"):
        from experiments.peers.flashlight import Flashlight

        peer = Flashlight(texts, synthetic.ALPHABET)
        emissions = list(map(peer.prepare, log_probs[:_WORDS]))

        def beam_search(beam: int) -> list[str]:
            return [texts[row] if (row := peer(one, beam)) >= 0 else "" for one in emissions]

        for beam in (10, 100):
            yield f"flashlight, beam {beam}, one core", len(emissions), partial(beam_search, beam)
    else:
        report.note("flashlight-text is not installed, so it is left out.")
    if jax.default_backend() != "gpu" or not find_spec("torchaudio"):
        report.note("torchaudio's decoder needs that package and CUDA, so it is left out.")
        return
    try:
        from experiments.peers import torchaudio_cuda

        decode = torchaudio_cuda.beam_search(log_probs, synthetic.ALPHABET, 10)
        decode()
    except (ImportError, OSError, RuntimeError, AssertionError) as error:
        report.note(f"torchaudio's CUDA decoder does not run here, so it is left out: {error}")
    else:
        yield "torchaudio on CUDA, beam 10, no list", len(log_probs), decode


def sweep(report: Report, limits: device_limits.Limits, deadline: float) -> None:
    """Each case's time is guessed from the nearest one that was measured."""
    device, done, left_out = jax.devices()[0], dict[Case, Timed](), list[Row]()
    tables: dict[str, list[Row]] = {"Batch size": [], "List size": []}
    for title, case in _cases(report.quick):
        a_word = _guess(case, done)
        if title == "List size":
            sizes = [size for size in (1, 16, 256) if size * a_word < _LONGEST_RUN / 4]
            case = case._replace(batch=max(sizes, default=1))
        compiling = max((one.compile_seconds for one in done.values()), default=0)
        building = (
            0
            if case.entries in _built or case.kind == "recognize"
            else 1.5 * case.entries * _built[max(_built)]
        )
        if (
            time.monotonic() + compiling + building + 2 * a_word * case.batch > deadline
            or a_word * case.batch > 3 * _LONGEST_RUN
        ):
            left_out.append({"call": case.name, "entries": case.entries, "batch": case.batch})
            report.grow("Left out for lack of time", left_out)
            continue
        done[case] = one = done.get(case) or timed(case, device, device.platform)
        limit = limits.seconds(*_work(case))
        tables[title].append(
            {
                "call": case.name,
                "entries": case.entries,
                "batch": case.batch,
                _TIME: 1000 * one.seconds / case.batch,
                "limit, ms a word": 1000 * limit / case.batch,
                "times the limit": one.seconds / limit,
                "compile s": round(one.compile_seconds, 1),
            }
        )
        report.grow(title, tables[title])
        axes = zip(tables.items(), ("batch", "entries"), strict=True)
        write_plots(
            report.stem.with_suffix(".svg"), [(*both, x, _TIME, "call") for both, x in axes]
        )


def _cases(quick: bool) -> Iterator[tuple[str, Case]]:
    """Those that say most come first. The exhaustive scan's batches take the smallest list."""
    if quick:
        yield "Batch size", Case("CTC", "certified", _SMALLEST, _CHECKED)
        yield "Batch size", Case("recognize", "certified", len(_places()), 2)
        yield "List size", Case("spans", "exhaustive", _SMALLEST, 0)
        return
    usual = [Case(*one, _USUAL if one[1] == "certified" else _SMALLEST, 0) for one in _SEARCHES]
    usual.append(Case("recognize", "certified", len(_places()), 0))
    for batch, size in ((256, 10**3), (1, 10**5), (4096, 10**6), (0, 10**7), (16, 10**4)):
        yield from (("Batch size", case._replace(batch=batch)) for case in usual if batch)
        yield from (("List size", Case(*one, size, 0)) for one in _SEARCHES)


def _guess(case: Case, done: dict[Case, Timed]) -> float:
    """Seconds a word. Pruning grows more slowly than the list does."""
    if not (alike := [other for other in done if other.name == case.name]):
        return 0.0
    near = min(alike, key=lambda x: (abs(np.log(x.entries / case.entries)), -x.batch))
    growth = (case.entries / near.entries) ** (1 if case.method == "exhaustive" else 0.5)
    return done[near].seconds / near.batch * growth


@cache
def timed(case: Case, device: Any, platform: str, count: int = 1) -> Timed:
    """Compile a case for a platform, and run it on a device."""
    function, inputs = _program(case, count)
    inputs, start = jax.device_put(inputs, device), time.perf_counter()
    with for_outermost(platform):
        program = jax.jit(function).lower(*inputs).compile(compiler_options(device.platform))
    compiling, times = time.perf_counter() - start, list[float]()
    while len(times) < 5 and sum(times) < 1:
        start = time.perf_counter()
        rows, scores = jax.device_get(program(*inputs))
        times.append(time.perf_counter() - start)
    return Timed(rows, scores, min(times), compiling)


def _program(case: Case, count: int) -> tuple[Callable[..., Any], tuple]:
    def searched(tree: Tree, table: Any) -> tuple:
        return research.search(table, tree, count=count, method=case.method)[:2]  # type: ignore[arg-type]

    def recognized(shared: tuple, view: View) -> tuple:
        return recognize(*shared, view, top=count, search=case.method)[:2]

    if case.kind != "recognize":
        return jax.vmap(searched, (None, 0)), (
            _tree(case.entries),
            _words().tables(case.kind, case.batch),
        )
    with np.load(DEMO_WORDS) as saved:
        at = np.arange(case.batch) % len(saved["lengths"])
        views = View(saved["pixels"][at] / np.float32(127), saved["lengths"][at])
    return jax.vmap(recognized, (None, 0)), (_fast_and_its_list(), views)


def _work(case: Case) -> tuple[float, float, float]:
    """The bytes of its batch, and the operations on elements and in products that it needs."""
    batch = _program(case._replace(batch=1), 1)[1][1]
    moved = case.batch * sum(leaf.nbytes for leaf in jax.tree.leaves(batch))
    if case.kind == "recognize":
        return moved, 0, case.batch * int(batch.length[0]) * _operations_a_frame()
    if case.method != "exhaustive":
        return moved, 0, 0
    # A frame takes two sums and two products. A cut takes a sum and a maximum for each way in.
    a_node = 4 * synthetic.FRAMES if case.kind == "CTC" else 20 * _words().spans.length.mean()
    return moved, case.batch * a_node * _tree(case.entries).nodes.children[:, 1].sum(), 0


@cache
def _operations_a_frame() -> float:
    def count(program: Jaxpr) -> Iterator[float]:
        for step in program.eqns:
            shapes = [x.aval.shape for x in (*step.invars, *step.outvars)]  # type: ignore[attr-defined]
            if step.primitive.name == "dot_general":
                summed = [shapes[0][axis] for axis in step.params["dimension_numbers"][0][0]]
                yield 2 * math.prod([*summed, *shapes[-1]])
            elif step.primitive.name == "conv_general_dilated":
                yield 2 * math.prod([*shapes[1][:-1], *shapes[-1]])
            yield from chain.from_iterable(map(count, jaxprs_in_params(step.params)))

    strip = np.zeros((STRIP_HEIGHT, LONG * STRIDE), np.float32), np.zeros(LONG, np.int32)
    encode = partial(_fast_and_its_list()[0].recogniser.encode_strip, lines=LONG // FRAMES_A_LINE)
    return sum(count(jax.make_jaxpr(encode)(*strip).jaxpr)) / LONG


_built: dict[int, float] = {}
"""The seconds that an entry took, for each size of list."""


@cache
def _tree(entries: int) -> Tree:
    start = time.perf_counter()
    (tree,) = build_trees(synthetic.names(entries), synthetic.ALPHABET)
    _built[entries] = (time.perf_counter() - start) / entries
    return tree


@cache
def _words() -> synthetic.Words:
    return synthetic.written(synthetic.names(_SMALLEST), _WORDS)


@cache
def _places() -> list[str]:
    return gzip.decompress((BUNDLED_FOLDER / "places.txt.gz").read_bytes()).decode().split("\n")


@cache
def _fast_and_its_list() -> tuple[Any, Any]:
    """`load_model` needs safetensors, so this unpacks the bundled file by itself."""
    content = (path := BUNDLED_FOLDER / "fast.safetensors").read_bytes()
    start = 8 + int.from_bytes(content[:8], "little")
    index = json.loads(content[8:start])
    header, arrays = json.loads(index.pop("__metadata__")["header"]), {}
    for name, one in index.items():
        dtype = f"<{one['dtype'][0].lower()}{int(one['dtype'][1:]) // 8}"
        arrays[name] = np.frombuffer(content[start:][slice(*one["data_offsets"])], dtype).reshape(
            one["shape"]
        )
    model = model_of(arrays, header, path)
    lexicon = make_lexicon(((name, None) for name in _places()), "places")
    return model, shard_lexicon(lexicon, model.alphabet).shards[0]
