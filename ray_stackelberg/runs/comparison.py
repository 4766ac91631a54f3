"""What a sweep's scores can tell apart. All settings share their seeds and starts, so differences are paired by seed.

Every interval is Student's, over the seeds.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

CONFIDENCE = 0.95
#: A key that was drawn at random, with more values than this, gets one effect over its whole range.
MOST_LEVELS = 8
#: By seed.
Scores = Mapping[int, float]


def interval(values: Sequence[float], confidence: float = CONFIDENCE) -> list[float] | None:
    """Of the mean; None for fewer than two values."""
    if len(values) < 2:
        return None
    from scipy.special import stdtrit

    half = stdtrit(len(values) - 1, (1 + confidence) / 2) * np.std(values, ddof=1) / len(values) ** 0.5
    return [float(np.mean(values) - half), float(np.mean(values) + half)]


def is_tied(best: Scores, other: Scores, rivals: int) -> bool:
    """Whether the interval of their difference holds 0. The best was picked from among its `rivals`, so each of those
    comparisons gets only its share of the 5% (Bonferroni).
    """
    found = interval([best[seed] - other[seed] for seed in best if seed in other], 1 - (1 - CONFIDENCE) / rivals)
    return found is None or found[0] <= 0 <= found[1]


def effects(settings: Sequence[tuple[Mapping[str, Any], Scores]]) -> list[dict[str, Any]]:
    """What each swept key does to the score, on average over the others.

    For each seed the scores are fitted by least squares, with a term for each value of a key but its first. In a full
    grid, that is the difference of two means.
    """
    seeds = sorted(set.intersection(*(set(scores) for _, scores in settings))) if settings else []
    terms = (
        [term for key in settings[0][0] for term in _terms(key, [each[key] for each, _ in settings])] if seeds else []
    )
    design = np.array([np.ones(len(settings)), *(column for _, column in terms)]).T
    if not terms or np.linalg.matrix_rank(design) < design.shape[1]:
        return []
    fitted = np.linalg.lstsq(design, [[scores[seed] for seed in seeds] for _, scores in settings])[0][1:]
    return [
        {**term, "effect": float(by_seed.mean()), "interval": interval(by_seed.tolist())}
        for (term, _), by_seed in zip(terms, fitted, strict=True)
    ]


def _terms(key: str, values: list[Any]) -> list[tuple[dict[str, Any], np.ndarray]]:
    texts = [json.dumps(each, sort_keys=True) for each in values]
    is_numeric = all(type(each) in (int, float) for each in values)
    levels = sorted(set(values)) if is_numeric else list(map(json.loads, dict.fromkeys(texts)))
    if is_numeric and len(levels) > min(MOST_LEVELS, max(2, len(values) // 2)) and len(values) > MOST_LEVELS:
        return [
            ({"key": key, "from": levels[0], "to": levels[-1]}, np.searchsorted(levels, values) / (len(levels) - 1))
        ]
    return [
        ({"key": key, "from": levels[0], "to": level}, np.array([each == level for each in values], float))
        for level in levels[1:]
    ]
