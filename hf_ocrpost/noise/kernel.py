"""The injector's inner loop, compiled by numba. Importing this module is slow, so it is imported on first use.

Text is processed one span at a time: a stripped line, or a piece of a long one. A site is a position at which a
confusion's truth string matches. Sites are sampled by weight until the span's error budget is spent, so the target
error rate is met whichever letters the text contains. Each passage has a key that scales the weight of each confusion.
"""

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.noise.extraction import LINE_ENDS
from hf_ocrpost.noise.sampling_plan import CODE_POINT_BITS, GOLDEN, NO_EDGE, QUANTILE_BITS, SLOT_SHIFT, SamplingPlan

PASSAGE_ROWS = 20
MAX_SPAN_LENGTH = 128

_STEP = np.uint64(GOLDEN)
_TO_QUANTILE = np.uint64(64 - QUANTILE_BITS)
_LAST_SPACE = 0x3000
_IS_SPACE = np.array([chr(code).isspace() for code in range(_LAST_SPACE + 1)])
_IS_LINE_END = np.array([chr(code) in LINE_ENDS for code in range(_LAST_SPACE + 1)])
_UNTOUCHED = -1
_START, _END, _NODE = range(3)
_WEIGHT, _COST = range(2)
_CONFUSION, _CHOSEN_END = range(2)


@kernel(allocates=True)
def _mix(value: np.uint64) -> np.uint64:
    """SplitMix64's output function. Applied to a counter, it is a stateless random number generator."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel(allocates=True)
def _uniform(key: np.uint64, draw: int) -> float:
    return (float(_mix(key + np.uint64(draw) * _STEP) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel(allocates=True)
def _is_space(character: int) -> bool:
    return character <= _LAST_SPACE and _IS_SPACE[character]


@kernel(allocates=True)
def _next_span(text: np.ndarray, start: int, row_end: int) -> tuple[int, int]:
    while start < row_end and _is_space(text[start]):
        start += 1
    end = start
    while end < min(row_end, start + MAX_SPAN_LENGTH) and not (_is_space(text[end]) and _IS_LINE_END[text[end]]):
        end += 1
    while end > start and _is_space(text[end - 1]):
        end -= 1
    return start, end


@kernel(allocates=True)
def _find_sites(plan: SamplingPlan, span: np.ndarray, sites: np.ndarray) -> int:
    keys, children, first = plan.edge_keys, plan.edge_nodes, plan.first_confusion
    count = 0
    for start in range(len(span)):
        node, end = 0, start
        while node != NO_EDGE:
            # Nothing is inserted before a span, where a space would become indentation.
            if first[node + 1] > first[node] and end > 0:
                sites[_START, count], sites[_END, count], sites[_NODE, count] = start, end, node
                count += 1
            if end == len(span):
                break
            key = node << CODE_POINT_BITS | np.int64(span[end])
            slot = np.int64(np.uint64(key) * _STEP >> np.uint64(SLOT_SHIFT)) & (len(keys) - 1)
            while keys[slot] != key and keys[slot] != NO_EDGE:
                slot = (slot + 1) & (len(keys) - 1)
            node, end = children[slot], end + 1
    return count


@kernel(allocates=True)
def _weigh_sites(
    plan: SamplingPlan, passage_key: np.uint64, nodes: np.ndarray, node_totals: np.ndarray, totals: np.ndarray
) -> None:
    """Fills `totals` with each site's weight and weighted cost. `node_totals` caches them for the passage."""
    first, weights, costs, salts, multipliers = (
        plan.first_confusion,
        plan.weights,
        plan.costs,
        plan.salts,
        plan.multipliers,
    )
    for site, node in enumerate(nodes):
        if node_totals[_WEIGHT, node] == 0:
            weight = cost = 0.0
            for confusion in range(first[node], first[node + 1]):
                scaled = weights[confusion] * multipliers[salts[confusion] * passage_key >> _TO_QUANTILE]
                weight += scaled
                cost += scaled * costs[confusion]
            node_totals[_WEIGHT, node], node_totals[_COST, node] = weight, cost
        totals[_WEIGHT, site], totals[_COST, site] = node_totals[_WEIGHT, node], node_totals[_COST, node]
    if plan.weights_are_shared:
        occurrences = np.bincount(nodes)
        for site, node in enumerate(nodes):
            totals[_WEIGHT, site] /= occurrences[node]
            totals[_COST, site] /= occurrences[node]


@kernel(allocates=True)
def _pick_site(weights: np.ndarray, remaining: float) -> int:
    picked = 0
    for site, weight in enumerate(weights):
        if weight > 0:
            picked = site
            remaining -= weight
            if remaining < 0:
                break
    return picked


@kernel(allocates=True)
def _pick_confusion(plan: SamplingPlan, passage_key: np.uint64, node: int, remaining: float) -> int:
    last = plan.first_confusion[node + 1] - 1
    for confusion in range(plan.first_confusion[node], last):
        remaining -= plan.weights[confusion] * plan.multipliers[plan.salts[confusion] * passage_key >> _TO_QUANTILE]
        if remaining < 0:
            return confusion
    return last


@kernel(allocates=True)
def corrupt_rows(
    plan: SamplingPlan, key: np.uint64, text: np.ndarray, lengths: np.ndarray, indices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`text` is the rows' concatenated code points. Returns the noisy rows in that form, and the end of each."""
    sites = np.empty((3, MAX_SPAN_LENGTH * (plan.longest_truth + 1)), dtype=np.int64)
    totals = np.empty((2, sites.shape[1]))
    node_totals = np.zeros((2, len(plan.first_confusion)))
    chosen = np.empty((2, MAX_SPAN_LENGTH), dtype=np.int64)
    output = np.empty(2 * len(text), dtype=np.uint32)
    ends = np.empty(len(lengths), dtype=np.int64)
    written = copied = row_end = 0
    last_passage = -1

    for row in range(len(lengths)):
        passage = indices[row] // PASSAGE_ROWS
        if passage != last_passage:
            node_totals[_WEIGHT] = 0
            last_passage = passage
        # Steps of the golden ratio cover the levels evenly, so that even a short text is on target.
        cer = plan.passage_cers[(key + np.uint64(passage) * _STEP) >> _TO_QUANTILE]
        passage_key = _mix(_mix(key) + np.uint64(passage) * _STEP) | np.uint64(1)
        row_key = _mix(_mix(~key) + np.uint64(indices[row]) * _STEP)
        end, row_end = row_end, row_end + lengths[row]

        while end < row_end:
            previous_end = end
            start, end = _next_span(text, end, row_end)
            row_key = _mix(row_key + _STEP)
            count = _find_sites(plan, text[start:end], sites)
            if count == 0:
                continue
            _weigh_sites(plan, passage_key, sites[_NODE, :count], node_totals, totals)
            budget = cer * (end - max(previous_end, start - 1))
            _sample_sites(plan, passage_key, row_key, budget, sites, totals, count, node_totals, chosen)

            needed = written + len(text) - copied + (end - start) * plan.longest_ocr
            if needed > len(output):
                output = np.concatenate((output, np.empty(needed, dtype=np.uint32)))
            written = _append(output, written, text, copied, start)
            written, copied = _write_span(plan, text[start:end], chosen, output, written), end
        written = _append(output, written, text, copied, row_end)
        copied, ends[row] = row_end, written
    return output[:written], ends


@kernel(allocates=True)
def _sample_sites(
    plan: SamplingPlan,
    passage_key: np.uint64,
    key: np.uint64,
    budget: float,
    sites: np.ndarray,
    totals: np.ndarray,
    count: int,
    node_totals: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Samples sites at a mean total cost of `budget`, and sets `fired[:, start]` to each one's confusion and end."""
    chosen[_CONFUSION] = _UNTOUCHED
    for draw in range(0, 3 * count, 3):
        weight, cost = totals[_WEIGHT, :count].sum(), totals[_COST, :count].sum()
        if weight == 0:
            return
        # Charging the expected cost, and not that of the confusion picked, keeps long confusions as likely as short.
        budget += np.log(_uniform(key, draw)) * cost / weight
        if budget < 0:
            return
        site = _pick_site(totals[_WEIGHT, :count], weight * _uniform(key, draw + 1))
        start, end, node = sites[_START, site], sites[_END, site], sites[_NODE, site]
        chosen[_CONFUSION, start] = _pick_confusion(
            plan, passage_key, node, node_totals[_WEIGHT, node] * _uniform(key, draw + 2)
        )
        chosen[_CHOSEN_END, start] = end
        for other in range(count):
            if sites[_START, other] == start or (sites[_START, other] < end and sites[_END, other] > start):
                totals[_WEIGHT, other] = totals[_COST, other] = 0


@kernel(allocates=True)
def _write_span(plan: SamplingPlan, span: np.ndarray, chosen: np.ndarray, output: np.ndarray, start: int) -> int:
    written, copied = start, 0
    for position in range(len(span)):
        confusion = chosen[_CONFUSION, position]
        if confusion != _UNTOUCHED:
            written = _append(output, written, span, copied, position)
            first, last = plan.first_ocr_character[confusion], plan.first_ocr_character[confusion + 1]
            written = _append(output, written, plan.ocr_characters, first, last)
            copied = chosen[_CHOSEN_END, position]
    written = _append(output, written, span, copied, len(span))
    for character in output[start:written]:
        if not _is_space(character):
            return written
    # Keep the original if only white space is left, since the line would count as blank.
    return _append(output, start, span, 0, len(span))


@kernel(allocates=True)
def _append(output: np.ndarray, written: int, source: np.ndarray, start: int, end: int) -> int:
    for offset in range(end - start):
        output[written + offset] = source[start + offset]
    return written + end - start
