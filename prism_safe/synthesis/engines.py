"""The engines, by the names that `--synthesis` takes."""

from prism_safe.synthesis.numeric.engine import Numeric
from prism_safe.synthesis.optimisers.engine import Maximising, new_milp
from prism_safe.synthesis.optimisers.maxsmt import MaxSmt
from prism_safe.synthesis.synthesiser import Engine
from prism_safe.synthesis.z3_search.engine import Auto, Smt

ENGINES: dict[str, Engine] = {
    engine.name: engine
    for engine in (Auto(), Smt(), Maximising("maxsmt", MaxSmt), Maximising("milp", new_milp), Numeric())
}
