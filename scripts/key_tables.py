"""Rewrites the tables of keys in docs/configuration.md, from the code's descriptions and the defaults that it uses."""

import json
import re
from collections import defaultdict
from pathlib import Path

from ray_stackelberg.config import sections
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.played_backups import PlayedBackups
from ray_stackelberg.estimators.registry import ESTIMATORS
from ray_stackelberg.tune.preflight import configure

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "configuration.md"
#: For each estimator that `auto` fits settings to, a game for which it is chosen.
EXAMPLES = {
    "minimax": f"{ROOT}/examples/thermostat.py:Thermostat",
    "descent_ascent": f"{ROOT}/benchmarks/wide_games.py:Masses",
    "pathwise": "linear_quadratic",
    "ppo": "gymnasium:Pendulum-v1",
}
USUAL_KEYS = [
    "gradient", "outer_iterations", "inner_iterations", "schedule", "leader_lr", "follower_lr", "batch_size",
    "policy_layers", "time_limit", "target_gap", "start_from", "frozen_leader", "frozen_follower",
]  # fmt: skip
#: By whether the estimators that read a key learn from backups.
HEADINGS = {
    frozenset({True}): "Keys of the minimax backups",
    frozenset({False}): "Keys of the policy gradients",
    frozenset({True, False}): "Keys of both kinds of estimator",
    frozenset(): "Other keys",
}
SECTIONS = {
    "game": {"": sections.GameChoice},
    "sweep": {"": sections.Sweep},
    "evaluation": {"": sections.Evaluation},
    "resources": {"": sections.Resources},
    "others": {"checkpoint.": sections.Checkpointing, "report.": sections.Reporting, "": sections.Config},
}


def shown(value):
    return "none" if value is None else f"`{value}`" if isinstance(value, str) else json.dumps(value)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(' '.join(cell.split()) for cell in line)} |\n" for line in lines)


def readers(key):
    """The estimators that have it as a key of their own."""
    named = [name for name, each in ESTIMATORS.items() if key in each.own_keys()]
    return [*named, "reinforce"] if key in PlayedBackups.own_keys() and "reinforce" not in named else named


def algorithm_tables():
    chosen = {name: configure({"game": game}, {}, False).config.algorithm for name, game in EXAMPLES.items()}
    assert [each.gradient for each in chosen.values()] == list(EXAMPLES)

    def row(key):
        field = Settings.model_fields[key]
        values = {name: getattr(each, key) for name, each in chosen.items() if key != "gradient"}
        by_value = defaultdict(list)
        for name, value in values.items():
            if value != field.default:
                by_value[shown(value)].append(name)
        fitted = "; ".join(f"{value} ({', '.join(names)})" for value, names in by_value.items())
        return [f"`{key}`", shown(field.default), fitted, ", ".join(readers(key)) or "all", field.description]

    groups = {heading: [] for heading in HEADINGS.values()}
    for key in Settings.model_fields:
        if key not in USUAL_KEYS:
            groups[HEADINGS[frozenset(ESTIMATORS[name].backs_up for name in readers(key))]].append(key)
    groups = {"The keys that people set": USUAL_KEYS, **groups}
    header = ["key", "default", "as fitted", "read by", "meaning"]
    return "".join(f"\n### {heading}\n\n{table(header, map(row, keys))}" for heading, keys in groups.items())


def section_table(name):
    rows = [
        [f"`{prefix}{key}`", "required" if field.is_required() else shown(field.default), field.description]
        for prefix, section in SECTIONS[name].items()
        for key, field in section.model_fields.items()
        if field.description or section is not sections.Config  # Its other keys are the sections.
    ]
    return table(["key", "default", "meaning"], rows)


def rewritten():
    def filled(found):
        return found[1] + (algorithm_tables() if found[2] == "algorithm" else section_table(found[2])) + found[3]

    return re.sub(r"(<!-- keys: (\w+) -->\n).*?(<!-- end of keys -->)", filled, PAGE.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(rewritten())
