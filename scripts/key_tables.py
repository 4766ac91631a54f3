"""Rewrites the tables of keys in docs/configuration.md, from the code's descriptions and the defaults that it uses."""

import json
import re
from pathlib import Path

from ray_stackelberg.config import sections
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.experiments.preparing import configure

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "configuration.md"
#: For each estimator that `auto` fits settings to, a game for which it is chosen.
EXAMPLES = {
    "minimax": f"{ROOT}/examples/thermostat.py:Thermostat",
    "descent_ascent": f"{ROOT}/benchmarks/wide_games.py:Masses",
    "pathwise": "linear_quadratic",
    "ppo": "gymnasium:Pendulum-v1",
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


def algorithm_table():
    chosen = [configure({"game": game}, {}, False).config.algorithm for game in EXAMPLES.values()]
    assert [each.gradient for each in chosen] == list(EXAMPLES)
    rows = []
    for key, field in Settings.model_fields.items():
        fitted = ["same" if getattr(each, key) == field.default else shown(getattr(each, key)) for each in chosen]
        rows.append([f"`{key}`", shown(field.default), *fitted, field.description])
    return table(["key", "default", *(f"auto: {name}" for name in EXAMPLES), "meaning"], rows)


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
        return found[1] + (algorithm_table() if found[2] == "algorithm" else section_table(found[2])) + found[3]

    return re.sub(r"(<!-- keys: (\w+) -->\n).*?(<!-- end of keys -->)", filled, PAGE.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(rewritten())
