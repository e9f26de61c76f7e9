"""Shields, by the engine that is asked for. Whichever it is, its answer gets the exact check."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from prism_safe.errors import LimitReached
from prism_safe.limits import Deadline, grace, time_is_up
from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.arrival import starts_well
from prism_safe.mdp.certificate import Certificate, Refusal, certify
from prism_safe.mdp.completion import Completed, Game
from prism_safe.mdp.graph import chosen
from prism_safe.mdp.rules import Rules
from prism_safe.synthesis.answer import Solver, any_shield, most_permissive, one_at_a_time
from prism_safe.synthesis.growth import Growth
from prism_safe.synthesis.shield import Synthesised, certified
from prism_safe.synthesis.smt import Guided, Unguided
from prism_safe.synthesis.structure import Structure

ENGINES = ("auto", "smt", "maxsmt", "milp", "numeric")
GUIDED_CHOICES = 50_000  # `auto` asks z3 up to this many choices in the states that a shield reaches
SEARCH_SECONDS = 20.0  # for `smt`, `maxsmt` and `milp`, on each shield
_REFEREE_CHOICES = 400  # z3 decides what floating point leaves open, up to this size
_REFEREE_WORK = 3_000_000
_SOLVER_CHOICES = 200_000  # above this, writing the whole encoding takes longer than a solver may search
_FULL_GROWTH_TRANSITIONS = 200_000  # above this, a shield for learning takes in wanted choices only
_SWEEPS = 30

log = logging.getLogger("prism_safe")


class Synthesiser:
    """`found` is the best certified shield of the latest call, also when a limit or Ctrl-C ended it."""

    def __init__(self, engine: str, work: float, seconds: float = SEARCH_SECONDS) -> None:
        self._engine, self._work, self._seconds = engine, work, seconds
        self.found: Synthesised | None = None
        self._game: Game | None = None
        self._guided: Guided | None = None
        self._referee: Unguided | None = None

    def synthesise(
        self, rules: Rules, seed: Bools, hint: Ints | None = None, wanted: Ints | None = None
    ) -> Synthesised | None:
        """A shield that allows the `seed`, or None if there is none. `hint` is a good policy to start from."""
        self.found = None
        if wanted is not None and hint is not None and self._engine in ("auto", "numeric"):
            narrow = self._among_wanted(rules, seed, hint, wanted)
            if narrow and len(rules.graph.targets) > _FULL_GROWTH_TRANSITIONS:
                return self.confirmed(rules, narrow)
            seed = narrow.scheduler.allowed if narrow else seed
        game, start = self._game_for(rules, hint), self.first(rules, seed, hint)
        if start is None:
            return None
        deadline = Deadline(min(self._seconds, 0.8 * rules.deadline.remaining))
        solver = self._solver(rules)
        if self._engine == "smt" and solver is not None:
            return self._search(solver, game, seed, start, deadline)
        shield, found = self._grown(game, start, None, self._work)
        if solver is not None:
            shield, proven = most_permissive(solver, game, seed, shield, deadline)
            found = replace(
                self._grown(game, shield, None, self._work)[1],
                engine=self._engine,
                most_permissive=None if seed.any() else proven,
            )
            if not proven:
                log.warning("%s reached its limit: this shield is the most permissive so far", self._engine)
        return self.confirmed(rules, found)

    def first(self, rules: Rules, seed: Bools, hint: Ints | None = None) -> Completed | None:
        """Any certified shield that allows the seed, or None if there is none."""
        game = self._game_for(rules, hint)
        start = game.complete(seed, prove=True)
        if start == Refusal(certain=False) and Structure(rules).choices.sum() <= _SOLVER_CHOICES:
            deadline = Deadline(min(self._seconds, rules.deadline.remaining))
            start = any_shield(Unguided(Structure(rules)), game, seed, deadline)
        if start == Refusal(certain=False):
            rules.deadline.check()
            raise LimitReached("within the limits, no shield was found and none was ruled out")
        return start if isinstance(start, Completed) else None

    def _among_wanted(self, rules: Rules, seed: Bools, hint: Ints, wanted: Ints) -> Synthesised | None:
        """Grow with the wanted choices alone. That is quick, because they all lead towards the goal."""
        g = rules.graph
        permitted = rules.closed(seed | chosen(g, hint) | chosen(g, wanted) | ~(g.risky & g.pays)[g.sources])
        game = Game(replace(rules, permitted=rules.permitted & permitted), hint)
        start = game.complete(seed, prove=True)
        if isinstance(start, Refusal):
            return None
        self._grown(game, start, wanted, max(self._work / 8, _SWEEPS * len(g.targets)))
        self.found = self.found and replace(self.found, locally_maximal=False)
        return self.found

    def confirmed(self, rules: Rules, found: Synthesised) -> Synthesised:
        """Under `auto`, have z3 find the shield as a model of the encoding, unless it is too large."""
        self.found = found
        if self._engine != "auto" or found.facts.enabled_choices > GUIDED_CHOICES:
            return found
        if self._guided is None or self._guided.rules is not rules:
            self._guided = Guided(Structure(rules))
        if not self._guided.confirm(found.scheduler):
            raise time_is_up()
        self.found = replace(found, engine="z3")
        return self.found

    def _game_for(self, rules: Rules, hint: Ints | None) -> Game:
        if self._game is None or self._game.rules is not rules:
            self._game, self._referee = Game(rules, hint), None
        return self._game

    def _solver(self, rules: Rules) -> Solver | None:
        structure = Structure(rules)
        if self._engine in ("auto", "numeric") or not starts_well(rules.graph, rules.usable):
            return None
        if structure.choices.sum() > _SOLVER_CHOICES:
            log.warning("%s takes at most %d choices, so numeric runs instead", self._engine, _SOLVER_CHOICES)
            return None
        if self._engine == "milp":
            from prism_safe.synthesis.milp import Milp

            return Milp(structure)
        return Unguided(structure, optimise=self._engine == "maxsmt")

    def _search(
        self, solver: Solver, game: Game, seed: Bools, start: Completed, deadline: Deadline
    ) -> Synthesised:
        self._keep(game.rules, start, False, "numeric")
        first = any_shield(solver, game, seed, Deadline(deadline.remaining / 4))
        if isinstance(first, Refusal):
            log.warning("z3 found no first shield within its limit, so it starts from a safe scheduler")
        shield, maximal = one_at_a_time(
            solver, game, first if isinstance(first, Completed) else start, deadline
        )
        return self._keep(
            game.rules, shield, maximal, "numeric" if shield is start and not maximal else "smt"
        )

    def _grown(
        self, game: Game, start: Completed, wanted: Ints | None, work: float
    ) -> tuple[Completed, Synthesised]:
        """Grow on floating point's word and certify once. If that fails, grow again and certify each step."""
        rules, maximal = game.rules, False
        self._keep(rules, start, False, "numeric")
        for prove in (False, True):
            growth = Growth(game, start, self._ask_referee if game is self._game else None, prove=prove)
            try:
                maximal = growth.run(wanted, work)
            finally:
                shield = growth.shield
                with grace():
                    proof = shield.certificate or certify(
                        rules.product, shield.allowed, shield.risks, rules.deadline
                    )
                if isinstance(proof, Certificate):
                    shield = replace(shield, certificate=proof)
                    found = self._keep(rules, shield, maximal, "numeric")
            if shield.certificate is not None:
                break
        return shield, found

    def _keep(self, rules: Rules, shield: Completed, maximal: bool, engine: str) -> Synthesised:
        self.found = Synthesised(certified(rules, shield), maximal, engine)
        return self.found

    def _ask_referee(self, forced: Bools) -> Completed | Refusal:
        game = self._game
        if game is None or np.count_nonzero(game.rules.usable) > _REFEREE_CHOICES:
            return Refusal(certain=False)
        self._referee = self._referee or Unguided(Structure(game.rules), work=_REFEREE_WORK)
        game.work += _REFEREE_WORK
        return any_shield(self._referee, game, forced, game.rules.deadline)
