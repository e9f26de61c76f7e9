"""Storm's multi(...) in its sound environment, as a user would run it. `benchmark.py` times this process.

python scripts/storm_peer.py MODEL CONSTANTS PERFORMANCE SAFETY [deterministic]
"""

from __future__ import annotations

import json
import re
import sys
import tempfile
from pathlib import Path

import stormpy
from stormpy import developer


def main(path: str, constants: str, objective: str, constraints: str, restriction: str = "") -> None:
    developer.set_log_level(developer.LogLevel.OFF)
    text = Path(path).read_text(encoding="utf-8")
    for name, value in re.findall(r"(\w+)=([^,]+)", constants):  # Storm cannot override a constant
        text = re.sub(rf"(const \w+ {name}) = [^;]+", rf"\1 = {value}", text)
    for number, condition in enumerate(
        re.findall(r'F ([^]"]+) ]', constraints)
    ):  # Storm takes only labels here
        text += f'label "condition_{number}" = {condition};\n'
        constraints = constraints.replace(f"F {condition} ]", f'F "condition_{number}" ]')
    with tempfile.NamedTemporaryFile("w", suffix=".prism", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        program = stormpy.parse_prism_program(file.name)
    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    model = stormpy.build_model(program, options=options)
    environment = stormpy.environments.sound()
    if restriction:
        schedulers = developer.SchedulerClass()
        schedulers.set_positional()
        schedulers.is_deterministic = True
        environment.modelchecker().multi().scheduler_restriction = schedulers
    query = stormpy.parse_property(f"multi({objective}, {constraints})")
    answer = stormpy.model_checking(model, query, environment=environment)
    value = answer.get_value(model.initial_states[0]) if answer.is_quantitative() else None
    print(json.dumps({"status": "infeasible" if value is None else "value", "upper": value}))


if __name__ == "__main__":
    main(*sys.argv[1:])
