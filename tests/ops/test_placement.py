"""The public calls on two devices, in other precisions, and as an accelerator would run them."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import hwrjax
from hwrjax import research
from hwrjax.ops.placement import for_platform
from hwrjax.ops.shapes import stack_padded
from tests.factories import ALPHABET, DEMO, TOWNS, random_log_probs, random_spans, random_words
from tests.grammar.tiny_llama import write_model

RANDOM = np.random.default_rng(0)
WORDS = random_words(RANDOM, 50, 5)
TREE, AUTOMATON = (
    research.lexical_tree(WORDS, ALPHABET),
    research.pattern_automaton("a+-?B", ALPHABET),
)
MATRICES = np.float32([random_log_probs(RANDOM, 6, 7) for _ in range(4)])
IMAGES = [DEMO / f"{number}.png" for number in (1, 2, 3, 4)]
CPU_HINTS = "inlineable|xla_cpu|optimization_barrier"


def searches(matrix):
    table = research.ctc_table(matrix)
    found = research.search(table, TREE, count=2, method="certified")
    return (
        found,
        research.search(table, AUTOMATON),
        research.align(table, found.symbols[0], found.lengths[0]),
        research.character_posteriors(table, found),
    )


def sums(matrix):
    table, key = research.ctc_table(matrix), jax.random.key(0)
    return (
        research.log_likelihood(table, np.array([0, 1])),
        research.entry_log_likelihoods(table, TREE),
        research.log_partition(table, AUTOMATON),
        research.marginals(table, AUTOMATON),
        research.sample(key, table, AUTOMATON, 2),
    )


def spread(how, function, shared, batch):
    """`jax.vmap(function)` with the batch on two devices."""
    axes = AxisType.Auto if how == "auto" else AxisType.Explicit
    mesh, mapped = jax.make_mesh((2,), ("words",), (axes,)), jax.vmap(function, (None, 0))
    if how == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=(P(), P("words")), out_specs=P("words"))
    placed = jax.device_put(
        (shared, batch), (NamedSharding(mesh, P()), NamedSharding(mesh, P("words")))
    )
    return mesh, mapped, placed


def assert_alike(ours, theirs, atol=1e-3):
    jax.tree.map(partial(np.testing.assert_allclose, atol=atol), ours, theirs)


@pytest.fixture(scope="module")
def fast():
    return hwrjax.load_model("fast")


@pytest.fixture(scope="module", params=[searches, sums])
def calls(request):
    with for_platform("cpu"):
        return request.param, jax.jit(jax.vmap(request.param))(MATRICES)


@pytest.mark.parametrize("how", ["shard_map", "explicit", "auto"])
def test_the_research_calls_on_two_devices(calls, how):
    _, mapped, placed = spread(how, lambda _, matrix: calls[0](matrix), (), MATRICES)
    found = jax.jit(mapped)(*placed)
    assert_alike(found, calls[1])
    if how != "auto":
        assert not jax.tree.leaves(found)[0].is_fully_replicated


def test_the_research_calls_as_an_accelerator_runs_them(calls):
    with for_platform("accelerator"):
        assert_alike(jax.jit(jax.vmap(calls[0]))(MATRICES), calls[1])


def test_the_research_calls_in_64_bits(calls):
    with jax.enable_x64(), for_platform("cpu"):
        found = jax.jit(jax.vmap(calls[0]))(np.float64(MATRICES))
    assert_alike(found[:4], calls[1][:4])
    assert {x.dtype for x in jax.tree.leaves(found[0]) if x.dtype.kind == "f"} == {np.dtype("f8")}


@pytest.mark.parametrize("how", ["shard_map", "explicit"])
def test_a_gradient_is_summed_over_the_devices(how):
    def loss(shared, matrix):
        tree = research.with_priors(TREE, shared["priors"])
        return research.lexicon_loss(research.ctc_table(shared["scale"] * matrix), tree, 1)

    shared = {"priors": np.float32(RANDOM.normal(size=len(WORDS))), "scale": np.float32(0.7)}
    mesh, mapped, placed = spread(how, loss, shared, MATRICES)
    with jax.set_mesh(mesh):
        found = jax.jit(jax.grad(lambda *both: mapped(*both).sum()))(*placed)
    plain = jax.jit(jax.grad(lambda x: jax.vmap(loss, (None, 0))(x, MATRICES).sum()))
    assert_alike(found, plain(shared))


@pytest.mark.parametrize("how", ["shard_map", "explicit", "auto", "accelerator"])
def test_recognize_on_two_devices_and_as_an_accelerator_runs_it(fast, towns, how):
    shared, inputs = (
        (fast, *hwrjax.prepare_lexicon(fast, towns)),
        hwrjax.prepare_images(fast, IMAGES),
    )

    def ranked(shared, one):
        return hwrjax.recognize(*shared, one, top=2)

    with for_platform("accelerator" if how == "accelerator" else "cpu"):
        _, mapped, placed = spread(how, ranked, shared, inputs)
        found = jax.jit(mapped)(*((shared, inputs) if how == "accelerator" else placed))
    readings = hwrjax.read(IMAGES, fast, towns)
    assert np.asarray(found.entries)[:, 0].tolist() == [TOWNS.index(x.text) for x in readings]
    assert_alike(
        np.asarray(found.scores)[:, 0], np.array([x.hypotheses[0].score for x in readings]), 0.01
    )


def test_the_default_network_gives_the_same_frames_by_an_accelerators_convolutions(neural):
    view = jax.tree.map(lambda x: x[0], hwrjax.prepare_images(neural, IMAGES[0]))

    def frames(name):
        with for_platform(name), jax.default_matmul_precision("highest"):
            return np.exp(research.first_level(neural, view).scores)

    assert_alike(frames("accelerator"), frames("cpu"))


def test_read_follows_the_model_to_its_device_and_fills_wide_batches(fast, towns, monkeypatch):
    expected, second = hwrjax.read(IMAGES, fast, towns), jax.devices()[1]
    for module in ("reading.views", "runtime.runner"):
        monkeypatch.setattr(
            f"hwrjax.{module}.widening", lambda device: 3 if device == second else 0
        )
    for ours, theirs in zip(
        hwrjax.read(IMAGES, jax.device_put(fast, second), towns), expected, strict=True
    ):
        assert (ours.text, ours.confidence) == (
            theirs.text,
            pytest.approx(theirs.confidence, abs=1e-4),
        )


@pytest.mark.parametrize("kind", ["ctc", "spans"])
def test_an_export_holds_its_own_platforms_plan_and_hints(kind):
    one = research.ctc_table(MATRICES[0]) if kind == "ctc" else random_spans(RANDOM, 7)
    search = jax.jit(jax.vmap(partial(research.search, method="certified"), (0, None)))
    cuda, cpu = (
        jax.export.export(search, platforms=[name])(stack_padded([one] * 67), TREE).mlir_module()
        for name in ("cuda", "cpu")
    )
    lanes = f"tensor<{32 * 67}xf32>"
    assert lanes in cuda and not re.search(CPU_HINTS, cuda)
    assert lanes not in cpu and re.search(CPU_HINTS, cpu)


@pytest.mark.parametrize("kind", ["list", "pattern", "running text", "none", "hybrid"])
@pytest.mark.slow
def test_recognize_is_serialised_for_accelerators(neural, hybrid, towns, kind):
    model = hybrid if kind == "hybrid" else neural
    grammar = {
        "running text": hwrjax.RunningText(towns),
        "pattern": hwrjax.Pattern("H.*"),
        "none": None,
    }
    inputs = (
        model,
        *hwrjax.prepare_lexicon(model, grammar.get(kind, towns)),
        hwrjax.prepare_images(model, IMAGES),
    )
    batched = jax.jit(jax.vmap(partial(hwrjax.recognize, search="certified"), (None, None, 0)))
    exported = jax.export.export(batched, platforms=["cuda", "tpu"])(*inputs)
    again = jax.export.deserialize(exported.serialize())
    assert (again.in_tree, again.out_tree) == (exported.in_tree, exported.out_tree)
    program = again.mlir_module()
    assert not re.search(rf"{CPU_HINTS}|custom_call @\S*callback|stablehlo\.(send|recv)", program)
    assert kind == "hybrid" or ("feature_group_count = 96" in program and "bf16" in program)


def test_a_serialised_export_runs(calls):
    exported = jax.export.export(jax.jit(jax.vmap(calls[0])))(MATRICES)
    assert_alike(jax.export.deserialize(exported.serialize()).call(MATRICES), calls[1])


def test_a_process_does_not_claim_a_gpus_memory_unless_asked_to():
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    script = f"import os, hwrjax; hwrjax.load_model('fast'); print(os.environ['{name}'])"
    plain = {key: value for key, value in os.environ.items() if key != name}
    for asked, expected in (({}, "false"), ({name: "true"}, "true")):
        done = subprocess.check_output([sys.executable, "-c", script], env=plain | asked, text=True)
        assert done.strip() == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["pattern", "running text", "sentences", "none", "hybrid", "neural"]
)
def test_every_grammar_and_model_passes_the_checks_of_shard_map(fast, towns, tmp_path, kind):
    model = hwrjax.load_model(kind) if kind in ("hybrid", "neural") else fast
    grammar = {
        "pattern": hwrjax.Pattern("{lexicon} ?.*", towns),
        "running text": hwrjax.RunningText(towns, prove=True),
        "sentences": hwrjax.RunningText(None, hwrjax.load_language_model(write_model(tmp_path))),
        "none": None,
    }
    shared = model, *hwrjax.prepare_lexicon(model, grammar.get(kind, towns))
    inputs = hwrjax.prepare_images(model, IMAGES)

    def ranked(shared, one):
        return hwrjax.recognize(*shared, one, top=2, search="certified")

    _, mapped, placed = spread("shard_map", ranked, shared, inputs)
    with for_platform("cpu"):
        assert jax.eval_shape(mapped, *placed).scores.shape == (4, 2)
