"""The best entries of a lexical tree for a batch of tables, by a full scan or with a proof."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.lexicon.tree import BLOCK, ROOT, Tree
from hwrjax.ops import loops
from hwrjax.ops.compiler import barrier, item, put, running_total, take, top_k, unfused
from hwrjax.ops.placement import on_cpu
from hwrjax.ops.shapes import Method
from hwrjax.search.candidates import Best, Request, merge, no_best
from hwrjax.search.ctc_lanes import LINE_FRAMES
from hwrjax.search.dispatch import bounded_step, exact_step, shared_step
from hwrjax.search.step import SharedStep, Step, Waiting, new_store, save, visit, waiting_at

_FEWEST_NODES_TO_PRUNE, _MOST_NODES_TO_SCAN = 4096, 2**21
_WORDS_TOGETHER, _SCORES_TOGETHER = 512, 2**28
"""On an accelerator."""
_BLOCKS = 24
"""The search of a tree that could be scanned instead seldom needs more."""


class SearchStatistics(NamedTuple):
    """How many nodes a search scored, and how many lanes it ran, spare ones included."""

    nodes: Int[Array, ""]
    lanes: Int[Array, ""]

    @staticmethod
    def none() -> "SearchStatistics":
        """Before the first step."""
        return SearchStatistics(jnp.int32(0), jnp.int32(0))

    def after(self, nodes: Int[Array, " lanes"]) -> "SearchStatistics":
        """With one more step."""
        return SearchStatistics(
            self.nodes + (nodes != ROOT).sum(dtype=jnp.int32), self.lanes + len(nodes)
        )


def search_tree(
    tables: Table,
    tree: Tree,
    wanted: Bool[Array, " words"],
    *,
    count: int,
    method: Method = "auto",
    rivals: int = 0,
    lowest_rivals: Float[Array, " words"] | float = -jnp.inf,
) -> tuple[Best, SearchStatistics]:
    """The `count` best nodes of each wanted word, and then up to so many `rivals`.

    Every method gives the same, and "auto" picks the faster.
    """
    tables, tree = jax.tree.map(jnp.asarray, (lax.stop_gradient(tables), tree))
    places, nodes = count + rivals, len(tree.parents)
    request = Request(count, places, jnp.broadcast_to(lowest_rivals, len(wanted)))
    long = isinstance(tables, CtcTable) and tables.blank.shape[1] > LINE_FRAMES

    def scan(table: Table) -> Best:
        return exhaustive_search(exact_step(table, tree.depth, tree.backward), tree, places)

    def scan_quickly(table: Table) -> Best:
        step = bounded_step(table, tree.depth, tree.backward)
        best = exhaustive_search(step, tree, places)
        if step.floor is None:
            return best
        return loops.cond(best.scores[count - 1] >= step.floor, lambda: best, lambda: scan(table))

    def prune_in_logs(table: Table) -> Best:
        one = jax.tree.map(lambda array: array[None], table)
        plan = plan_for(one, tree, count)._replace(blocks=tree.depth + 2)
        step = shared_step(one, tree, exact=True)
        own = request._replace(lowest_rivals=jnp.full(1, -jnp.inf))
        best = certified_search(step, tree, jnp.ones(1, bool), own, plan).best
        return jax.tree.map(lambda array: array[0], best)

    proof = Proof(no_best(len(wanted), places), ~wanted, SearchStatistics.none())
    scans = method == "exhaustive" or (method == "auto" and nodes < _FEWEST_NODES_TO_PRUNE)
    if scans and not on_cpu():
        together = min(max(_SCORES_TOGETHER // nodes, 1), _WORDS_TOGETHER, len(wanted))
        return request.kept(lax.map(scan, tables, batch_size=together)), proof.statistics
    if scans:
        alone = scan_quickly if method == "exhaustive" else scan
    else:
        alone = prune_in_logs if long or nodes > _MOST_NODES_TO_SCAN else scan
        proof = proof if long else _prune_together(tables, tree, wanted, request)

    def settle_one(state: Proof) -> Proof:
        best, proved, statistics = state
        word = proved.argmin()
        own = alone(jax.tree.map(lambda array: array[word], tables))
        best = jax.tree.map(lambda all_, one: all_.at[word].set(one.astype(all_.dtype)), best, own)
        return Proof(best, proved.at[word].set(True), statistics)

    def settle() -> Best:
        return loops.while_loop(lambda state: ~state.proved.all(), settle_one, proof).best

    # With one word the loop's body is constant, and XLA would run it even if the loop does not.
    best = loops.cond(proof.proved.all(), lambda: proof.best, settle)
    return request.kept(best), proof.statistics


class Plan(NamedTuple):
    """The sizes of a search. They change its speed and never its result.

    Attributes:
        words: The words that share the lanes.
        lanes: The nodes that branch and bound scores at once.
        blocks: The height of its store. With two more than the tree's depth it cannot fill up.
        beam: Each word's lanes in the beam.
        beams: The words that go through the beam together.
        guesses: How far below the best conceivable score each of the first thresholds lies.
    """

    words: int
    lanes: int
    blocks: int
    beam: int
    beams: int
    guesses: tuple[float, ...] = ()


def plan_for(tables: Table, tree: Tree, count: int) -> Plan:
    """A CPU wants its prefixes in cache. An accelerator wants many lanes and few steps."""
    words, is_ctc = len(tables.length), isinstance(tables, CtcTable)  # type: ignore[arg-type]
    huge = len(tree.parents) > _MOST_NODES_TO_SCAN
    blocks = tree.depth + 2 if huge else _BLOCKS
    guesses = (9.0, 15.0, 22.0) if count == 1 and is_ctc else ()
    beam = max(184 if huge else 120 if not is_ctc else 56 if guesses else 88, 4 * count)
    if not on_cpu():
        words = min(words, _WORDS_TOGETHER)
        return Plan(words, max(256, 32 * words), blocks, beam, words, guesses[:1])
    if words == 1:
        return Plan(1, 88, blocks, beam, 1, (10.0,) if guesses else ())
    if guesses:
        return Plan(min(words, 64), 184, blocks, beam, 2, guesses)
    return Plan(min(words, 32), 248 if is_ctc else 376, blocks, beam, min(words, 4))


class Proof(NamedTuple):
    """The best entries found, whether they are proved, and what that took."""

    best: Best
    proved: Bool[Array, " words"]
    statistics: SearchStatistics


def _prune_together(
    tables: Table, tree: Tree, wanted: Bool[Array, " words"], request: Request
) -> Proof:
    plan, whole = plan_for(tables, tree, request.best), (tables, wanted, request.lowest_rivals)

    def prune_group(group: tuple[Table, Array, Array]) -> Proof:
        own = request._replace(lowest_rivals=group[2])
        return certified_search(shared_step(group[0], tree), tree, group[1], own, plan)

    if len(wanted) == plan.words:
        return prune_group(whole)
    best, proved, statistics = lax.map(
        prune_group, jax.tree.map(partial(_in_groups, plan.words), whole)
    )
    best, proved = jax.tree.map(lambda x: jnp.concatenate(x)[: len(wanted)], (best, proved))
    return Proof(best, proved, jax.tree.map(jnp.sum, statistics))


def _in_groups(size: int, array: Array) -> Array:
    spare = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, spare).reshape(-1, size, *array.shape[1:])


# Level building as a scan over the whole lexical tree (Koerich et al., section 4). A level is one
# character, and each node of the tree stands for a prefix. A node takes the scores with which its
# parent's level ends at each frame (eq. 3), and runs its own character from there (eq. 6 and 8),
# with the cost of a change of letter case (eq. 13 and 14). So words share the work on their common
# prefix. The `Step` looks the character up in the first level's table, and does not run its HMM
# again. It also keeps both letter cases, where eq. 10 keeps the better one, so the result is exact.
# `experiments.baselines.LevelBuildingStep` is the paper's own step.


class _Levels(NamedTuple):
    store: Float[Array, "prefixes scores"]  # The levels that later nodes still build on.
    scores: Float[Array, " nodes"]


def score_all(step: Step, tree: Tree, *, padding: bool = False) -> Float[Array, " spellings"]:
    """The log score and prior of each spelling of the shard in order of row, then `-inf`."""
    return score_spellings(step, tree, padding) + tree.at(tree.schedule.ending_nodes).priors


def score_spellings(step: Step, tree: Tree, padding: bool = False) -> Float[Array, " spellings"]:
    """The same without the priors.

    Running the schedule's `padding` too gives the loop a fixed length, as a gradient needs.
    """
    schedule = tree.schedule

    def advance(index: Array, state: _Levels) -> _Levels:
        store, scores = state
        symbols, doubled, sources, target = (
            item(array, index)
            for array in (schedule.symbols, schedule.doubled, schedule.sources, schedule.targets)
        )
        prefixes = step.extend(store, sources.astype(jnp.int32), symbols.astype(jnp.int32), doubled)
        return _Levels(save(store, target, prefixes), save(scores, index, step.finish(prefixes)))

    start = _Levels(new_store(step, schedule.blocks * BLOCK), jnp.zeros(schedule.symbols.size))
    _, scores = loops.fori_loop(
        0, len(schedule.targets) if padding else schedule.steps, advance, start
    )
    return take(scores, schedule.endings)


def exhaustive_search(step: Step, tree: Tree, count: int) -> Best:
    """The `count` best spellings. Ties go to the earlier row."""
    scores = score_all(step, tree).astype(float)
    spare = (0, max(0, count - len(scores)))
    scores, places = lax.top_k(jnp.pad(scores, spare, constant_values=-jnp.inf), count)
    return Best(scores, jnp.pad(tree.schedule.ending_nodes, spare)[places])


# The same N best as the exhaustive scan, from the few nodes whose bound could still beat them.
# Branch and bound visits every node above a threshold, so it proves the list if the Nth entry ends
# above that. The first thresholds may be guesses, close to the best conceivable score: an easy word
# is then proved as soon as its own path has been followed. Otherwise the threshold is the Nth entry
# that is known, from those passes or from a beam, and a further pass is sure to match it.


class _Seeded(NamedTuple):
    needy: Bool[Array, " words"]
    known: Float[Array, " words"]
    statistics: SearchStatistics


class Traversal(NamedTuple):
    """What a pass leaves behind. It is `complete` unless its store filled up."""

    store: Any
    best: Best
    statistics: SearchStatistics
    complete: Bool[Array, ""]


class _Proof(NamedTuple):
    pending: Bool[Array, " words"]
    proved: Bool[Array, " words"]
    known: Float[Array, " words"]  # The threshold that the entries found so far allow.
    tries: Int[Array, ""]
    last: Traversal


def certified_search(
    step: SharedStep, tree: Tree, wanted: Bool[Array, " words"], request: Request, plan: Plan
) -> Proof:
    """The best spellings of the wanted words, and then as many of their rivals as there are.

    A proof fails if the last score is below `step.floor`, or if the store fills up.
    """
    upper_bound = step.upper_bound + tree.at(ROOT).best_priors
    floor = step.floor + tree.at(ROOT).best_priors
    empty, estimating = no_best(len(wanted), request.places), step.estimating()

    def raise_by_beam(state: _Seeded) -> _Seeded:
        needy, known, statistics = state
        (words,) = jnp.nonzero(needy, size=plan.beams, fill_value=-1)
        thresholds, statistics = beam_thresholds(
            estimating, tree, words, statistics, request, plan.beam
        )
        served = jnp.arange(len(needy))[:, None] == words
        known = jnp.maximum(known, jnp.where(served, thresholds, -jnp.inf).max(1))
        return _Seeded(needy & ~served.any(1), known, statistics)

    def attempt(state: _Proof) -> _Proof:
        pending, proved, known, tries, before = state
        gap = jnp.array([*plan.guesses, jnp.inf])[tries]
        statistics, guessing = before.statistics, gap < jnp.inf
        if plan.beam:
            needy = pending & ~guessing & (known < upper_bound - 2 * max(plan.guesses, default=0))
            _, known, statistics = loops.while_loop(
                lambda state: state.needy.any(), raise_by_beam, _Seeded(needy, known, statistics)
            )
        thresholds = jnp.maximum(jnp.maximum(upper_bound - gap, known), floor)
        best = jax.tree.map(lambda *both: jnp.where(pending[:, None], *both), empty, before.best)
        start = before._replace(best=best, statistics=statistics)
        after = branch_and_bound(
            step, tree, start, pending, known, thresholds, request, plan.blocks, plan.lanes
        )
        known = jnp.maximum(known, request.thresholds(after.best.scores))
        proved |= pending & after.complete & (known >= thresholds)
        return _Proof(~proved & guessing & after.complete, proved, known, tries + 1, after)

    nothing = Traversal(
        step.new_store(plan.blocks, plan.lanes), empty, SearchStatistics.none(), jnp.array(True)
    )
    start = _Proof(wanted, ~wanted, empty.scores[:, 0], jnp.int32(0), nothing)
    final = loops.while_loop(lambda state: state.pending.any(), attempt, start)
    return Proof(final.last.best, final.proved, final.last.statistics)


# A beam over the tree, which proves nothing but gives branch and bound good entries to beat.


class _TreeBeam(NamedTuple):
    waiting: Int[Array, "words kept 5"]
    children: Int[Array, "words kept"]
    store: Any
    best: Float[Array, "words places"]
    statistics: SearchStatistics


def beam_thresholds(
    step: SharedStep,
    tree: Tree,
    chosen_words: Int[Array, " words"],
    statistics: SearchStatistics,
    request: Request,
    width: int,
) -> tuple[Float[Array, " words"], SearchStatistics]:
    """Go level by level, and give each word's `width` lanes to the children of its best prefixes.

    A word of -1 is a spare place.
    """
    words, kept = len(chosen_words), width * 3 // 4
    word, lane = jnp.arange(words)[:, None], jnp.arange(width)
    own = jnp.broadcast_to(jnp.maximum(chosen_words, 0)[:, None], (words, kept))
    request = request._replace(lowest_rivals=request.lowest_rivals[chosen_words])
    places = request.places
    floor = step.floor[chosen_words] + tree.at(ROOT).best_priors

    def advance(state: _TreeBeam) -> _TreeBeam:
        waiting, children, store, best, statistics = state
        ends = jnp.cumsum(children, axis=1)
        owners = word * kept + (ends[:, None, :-1] <= lane[:, None]).sum(2)
        parents = Waiting(*take(waiting.reshape(words * kept, -1), owners.ravel()).T)
        numbers = (lane - take((ends - children).ravel(), owners)).ravel()
        nodes = jnp.where((lane < ends[:, -1:]).ravel(), parents.first_child + numbers, ROOT)
        thresholds = jnp.maximum(request.thresholds(best), floor)
        store, scores, bounds, found = visit(
            step, tree, store, parents, nodes, jnp.repeat(thresholds, width), jnp.int32(1)
        )

        best = top_k(jnp.hstack([best, scores.reshape(words, width)]), places)[0]
        bounds, chosen = top_k(bounds.reshape(words, width), kept)
        chosen += word * width
        waiting = take(waiting_at(found, len(nodes) + jnp.arange(len(nodes)), parents.word), chosen)
        children = jnp.where(bounds > thresholds[:, None], waiting[..., 1], 0)
        return _TreeBeam(waiting, children, store, best, statistics.after(nodes))

    roots = waiting_at(tree.at(ROOT + 0 * own), own, own)
    children = jnp.where((chosen_words >= 0)[:, None] & (jnp.arange(kept) == 0), roots[..., 1], 0)
    store, best = step.new_store(2, words * width), no_best(words, places).scores
    start = _TreeBeam(roots, children, store, best, statistics)
    final = loops.while_loop(lambda state: state.children[:, 0].any(), advance, start)
    return request.thresholds(final.best), final.statistics


# Depth-first branch and bound over the lexical tree, for all the words of a batch. One stack holds
# the waiting prefixes of all the words, with its top at the lowest index. Each step hands its lanes
# to the children of the topmost, whichever words they belong to.


class _StackState(NamedTuple):
    stack: Int[Array, "prefixes fields"]
    top: Int[Array, ""]
    so_far: Traversal


def branch_and_bound(
    step: SharedStep,
    tree: Tree,
    before: Traversal,
    wanted: Bool[Array, " words"],
    known_thresholds: Float[Array, " words"],
    trial_thresholds: Float[Array, " words"],
    request: Request,
    blocks: int,
    lanes: int,
) -> Traversal:
    """Fill the wanted words' lists with the best of their entries above both thresholds.

    Entries that are met below a trial threshold get in too, with scores that may be too low.
    """
    lane, bottom = jnp.arange(lanes, dtype=jnp.int32), (blocks + 1) * lanes

    def advance(state: _StackState) -> _StackState:
        stack, top, (store, best, statistics, _) = state
        waiting = unfused(partial(lax.dynamic_slice_in_dim, slice_size=lanes + 1), stack, top)
        children = waiting[:, 1]
        ends = running_total(children)
        owners = running_total(jnp.zeros_like(lane).at[ends[:-1]].add(1, mode="drop"))
        parents = Waiting(*barrier(take(waiting, owners)).T)
        numbers = lane - take(ends, owners) + parents.children
        nodes = barrier(jnp.where(lane < ends[-1], parents.first_child + numbers, ROOT))

        # Pop what was served in full. The first prefix that remains may have been served in part.
        served = ((ends <= lanes) & (children > 0)).sum(dtype=jnp.int32)
        first = Waiting(*item(waiting, served))
        left = jnp.maximum(item(ends, served) - lanes, 0)
        first = first._replace(first_child=first.first_child + first.children - left, children=left)
        block = unfused(
            lambda left, slot: jnp.where(left > 0, slot // lanes, 0) + 1, left, first.slot
        )

        target = jnp.minimum(block, blocks - 1)
        known = barrier(jnp.maximum(known_thresholds, request.thresholds(best.scores)))
        thresholds = take(jnp.maximum(known, trial_thresholds), parents.word)
        store, scores, bounds, found = visit(step, tree, store, parents, nodes, thresholds, target)
        offered = scores > take(known, parents.word)
        best = merge(best, Best(scores, nodes), parents.word, offered, tree)

        survivors = waiting_at(found, block * lanes + lane, parents.word)
        stack, top = _push(
            put(stack, jnp.stack(first), top + served), top + served, survivors, bounds > thresholds
        )
        return _StackState(
            stack, top, Traversal(store, best, statistics.after(nodes), block < blocks)
        )

    word = jnp.arange(len(wanted))
    roots = waiting_at(tree.at(ROOT + 0 * word), word, word)
    stack = jnp.zeros((bottom + lanes + 1, len(Waiting._fields)), jnp.int32)
    start = _StackState(*_push(stack, jnp.int32(bottom), roots, wanted & (roots[:, 1] > 0)), before)
    return loops.while_loop(lambda x: (x.top < bottom) & x.so_far.complete, advance, start).so_far


def _push(
    stack: Array, top: Array, rows: Int[Array, "lanes fields"], alive: Bool[Array, " lanes"]
) -> tuple[Array, Array]:
    """In lane order, so that the deepest stay on top. No more blocks are then held than levels."""
    ranks = running_total(alive.astype(jnp.int32))
    places = jnp.where(alive, len(rows) - ranks[-1] + ranks - 1, len(rows))
    order = jnp.zeros_like(ranks).at[places].set(jnp.arange(len(rows), dtype="i4"), mode="drop")
    packed = barrier(take(rows, order))
    return lax.dynamic_update_slice_in_dim(stack, packed, top - len(rows), 0), top - ranks[-1]
