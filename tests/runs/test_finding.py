"""What a sweep says of its scores, on scores whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from ray_stackelberg.report.finding import finding_of
from ray_stackelberg.runs.comparison import effects, interval


def sentences(scores, moves=(100, 100, 100, 100)):
    """`scores` is `[settings, seeds]`."""
    trials = [
        {"setting": at, "values": {"algorithm.epochs": at}, "config": {"seed": seed}, "score": score}
        | {"status": "finished", "path": "", "moves": moves[at], "metrics": {"gap": -score}}
        for at, by_seed in enumerate(np.asarray(scores).tolist())
        for seed, score in enumerate(by_seed)
    ]
    summary = {"trials": trials, "config": {"sweep": {"seeds": list(range(len(scores[0])))}}}
    return " ".join(finding_of(summary).sentences)


@pytest.mark.parametrize(("settings", "seeds"), [(2, 3), (2, 5), (4, 3)])
def test_equal_settings_are_tied_in_19_sweeps_of_20(settings, seeds):
    random = np.random.default_rng(0)
    sweeps = random.normal(size=(1000, settings, seeds)) + 10 * random.normal(size=(1000, 1, seeds))
    false_winners = sum("No one setting is best" not in sentences(each) for each in sweeps)
    assert stats.binomtest(false_winners, 1000, 0.05, "greater").pvalue > 0.05


def test_a_lead_on_common_seeds_shows_through_their_spread():
    said = sentences([[-10, -20, -30], [-9, -19.1, -28.9]])
    assert "The best setting is epochs 1" in said and "minus the best-response gap" in said and "moves" not in said


def test_one_seed_and_unequal_moves_are_owned_up_to():
    said = sentences([[-1], [-2]], moves=(300, 100))
    assert "may lead by luck" in said and "from 100 to 300 moves" in said and "The best" not in said


def test_an_effect_is_the_paired_difference_with_scipys_interval():
    scores = np.random.default_rng(0).normal(size=(2, 3, 4))
    grid = [({"a": a, "b": "xyz"[b]}, dict(enumerate(scores[a, b]))) for a in range(2) for b in range(3)]
    of_a, _, of_z = effects(grid)
    assert of_a["interval"] == pytest.approx(list(stats.ttest_rel(*scores.mean(axis=1)[::-1]).confidence_interval()))
    assert (of_z["from"], of_z["to"]) == ("x", "z")
    assert of_z["interval"] == pytest.approx(interval((scores[:, 2] - scores[:, 0]).mean(axis=0).tolist()))
