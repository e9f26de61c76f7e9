"""A checked model: renamings, constants, formulas and the composition are all worked out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from prism_safe.language.memory import uncollected
from prism_safe.language.semantics.composition import Move, compose
from prism_safe.language.semantics.players import Ownership, ownership
from prism_safe.language.semantics.renaming import Instance, instances
from prism_safe.language.semantics.scope import BUILT_IN_LABELS, Definition, Scope
from prism_safe.language.syntax import declarations as syntax
from prism_safe.language.syntax.declarations import Assignment, Command, File, Reward, RewardStructure, Update
from prism_safe.language.syntax.expressions import Expression, LabelReference, Name
from prism_safe.language.syntax.properties import Property
from prism_safe.language.syntax.source import Place
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.support.wording import suggestion

MAX_TERMS = 10_000_000  # terms in all commands together, with formulas and renamings expanded
_UNBOUNDED = (-(2**31), 2**31 - 1)  # the range of PRISM's int


@dataclass(frozen=True)
class Variable:
    """A variable with its range and its initial value worked out. A Boolean has the range 0..1."""

    name: str
    type: str
    low: int
    high: int
    initial: int
    module: str | None  # None for a global


@dataclass(frozen=True, eq=False)
class Signature:
    """What a model declares, in whichever format it came. Properties are checked against this."""

    name: str
    kind: str  # "mdp" or "dtmc". A game is an MDP with `players`
    kind_at: Place
    scope: Scope
    reward_names: tuple[str, ...]
    has_intervals: bool
    properties: tuple[Property, ...] = field(default=(), kw_only=True)  # those of the model's own file
    # The structures of which only the mean over the outcomes of each choice is known.
    averaged_rewards: tuple[str, ...] = field(default=(), kw_only=True)
    players: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class Program(Signature):
    """A model in the PRISM language. All expressions in it are resolved."""

    modules: tuple[str, ...]
    variables: tuple[Variable, ...]
    initial: Expression | None  # the condition of an init block, which overrules the variables' values
    moves: tuple[Move, ...]
    actions: tuple[str, ...]  # the first is ""
    rewards: Mapping[str, RewardStructure]  # one without a name has its position as its name: "1"
    observables_at: Place | None  # the first declaration of what a POMDP would observe
    ownership: Ownership


@uncollected()
def check_model(file: File, deadline: Deadline = NEVER) -> Program:
    """Check a parsed model, and resolve it."""
    modules = instances(file)
    scope = _scope(file, modules)
    scopes = [scope.renamed(module.renaming) for module in modules]
    block = file.single(syntax.InitialStates, "init block")
    variables = [_variable(item, None, scope, block) for item in file.all(syntax.VariableDeclaration)]
    for module, inner in zip(modules, scopes, strict=True):
        variables += [_variable(item, module.name, inner, block) for item in module.variables]
    commands = _commands(modules, scopes, {variable.name: variable for variable in variables}, deadline)
    moves = compose(commands, file.single(syntax.System, "system block"))
    all_commands = [command for own in commands.values() for command in own]
    written = [command.action for command in all_commands]
    actions = tuple(dict.fromkeys(["", *written, *(move.action for move in moves)]))
    kind = file.single(syntax.ModelType, "model type")
    owned = ownership(file, kind, commands, actions)
    initial = scope.typed(block.condition, "bool", "the init block") if block else None
    rewards = _rewards(file, scope, actions, deadline)
    observables = file.all(syntax.Observable)
    return Program(
        name=file.at.source.name,
        kind="dtmc" if kind and kind.name == "dtmc" else "mdp",
        kind_at=(kind or file).at,
        players=owned.players,
        ownership=owned,
        modules=tuple(commands),
        variables=tuple(variables),
        initial=initial,
        moves=moves,
        actions=actions,
        rewards=rewards,
        scope=_with_observables(scope, observables),
        observables_at=observables[0].at if observables else None,
        reward_names=tuple(rewards),
        has_intervals=any(update.upper for command in all_commands for update in command.updates),
    )


def _with_observables(scope: Scope, observables: list[syntax.Observable]) -> Scope:
    """Return the scope with a label for each named Boolean observable, which PRISM lets properties use as one."""
    labels = [
        syntax.Label(item.name, item.value, at=item.at)
        for item in observables
        if item.value and scope.resolve(item.value).type == "bool"
        if item.name not in scope.labels and item.name not in BUILT_IN_LABELS
    ]
    return scope.extended((), labels) if labels else scope


def _scope(file: File, modules: list[Instance]) -> Scope:
    definitions = [item for item in file.items if isinstance(item, Definition)]
    scope = Scope(definitions + [item for m in modules for item in m.variables], file.all(syntax.Label))
    # Mistakes are reported even in what nothing uses. Only a constant may stay without a value.
    for item in definitions:
        if not isinstance(item, syntax.Constant) or item.value is not None:
            scope.resolve(Name(item.name, at=item.at))
    for label in scope.labels.values():
        scope.resolve(LabelReference(label.name, at=label.at))
    return scope


def _variable(
    item: syntax.VariableDeclaration, module: str | None, scope: Scope, block: syntax.InitialStates | None
) -> Variable:
    low, high = (0, 1) if item.type == "bool" else _UNBOUNDED
    if item.bounds:
        low, high = (int(scope.constant(end, "int", f"a bound of {item.name}").value) for end in item.bounds)
        if low > high:
            raise item.at.error(f"the range of {item.name}, {low}..{high}, is empty; check its bounds")
    if item.initial is None:
        return Variable(item.name, item.type, low, high, low if item.bounds else 0, module)
    if block:
        raise item.initial.at.error(
            f"{item.name} has an initial value, but there is an init block in line {block.at.line}; "
            "use only one of the two"
        )
    initial = int(scope.constant(item.initial, item.type, f"the initial value of {item.name}").value)
    if not low <= initial <= high:
        raise item.initial.at.error(
            f"the initial value {initial} of {item.name} is outside its range {low}..{high}; change either"
        )
    return Variable(item.name, item.type, low, high, initial, module)


def _commands(
    modules: list[Instance], scopes: list[Scope], variables: Mapping[str, Variable], deadline: Deadline
) -> dict[str, list[Command]]:
    """Return the resolved commands of each module, by its name."""
    commands: dict[str, list[Command]] = {module.name: [] for module in modules}
    terms = 0
    for module, scope in zip(modules, scopes, strict=True):
        # The resolved assignments and their number of terms, by the id of the written ones, which updates share.
        shared: dict[int, tuple[tuple[Assignment, ...], int]] = {}
        for written in module.body.commands:
            deadline.check()
            guard = scope.typed(written.guard, "bool", "a guard")
            updates = []
            terms += guard.size
            for update in written.updates:
                probability = scope.typed(update.probability, "double", "a probability")
                if (key := id(update.assignments)) not in shared:
                    assignments = _assignments(update, module, scope, variables)
                    shared[key] = assignments, sum(item.value.size for item in assignments)
                assignments, size = shared[key]
                upper = update.upper and scope.typed(update.upper, "double", "a probability")
                terms += probability.size + size + (upper.size if upper else 0)
                updates.append(Update(probability, assignments, update.shift, upper, at=update.at))
            command = Command(module.rename(written.action), guard, tuple(updates), at=written.at)
            commands[module.name].append(command)
            if terms > MAX_TERMS:
                raise command.at.error(
                    f"with formulas and renamings expanded, the commands have more than {MAX_TERMS:,} terms; "
                    "simplify the formulas"
                )
    return commands


def _assignments(
    update: Update, module: Instance, scope: Scope, variables: Mapping[str, Variable]
) -> tuple[Assignment, ...]:
    assignments: dict[str, Assignment] = {}
    for item in update.assignments:
        variable = _written(item, module, variables)
        if variable.name in assignments:
            raise item.at.error(f"{variable.name} is assigned twice in one update; keep one assignment")
        value = scope.typed(item.value, variable.type, f"the new value of {variable.name}")
        assignments[variable.name] = Assignment(variable.name, value, at=item.at)
    return tuple(assignments.values())


def _written(item: Assignment, module: Instance, variables: Mapping[str, Variable]) -> Variable:
    """Return the variable that an assignment writes, after checking that the module may write it."""
    name = module.rename(item.variable)
    if name not in variables:
        remedy = suggestion(name, variables, f"declare it in the module, as in {name} : [0..9];")
        raise item.at.error(f"'{name}' is no variable; {remedy}")
    if variables[name].module not in (None, module.name):
        raise item.at.error(
            f"module '{module.name}' cannot write {name}, which belongs to '{variables[name].module}'; "
            "make it global, or synchronise the modules"
        )
    return variables[name]


def _rewards(
    file: File, scope: Scope, actions: tuple[str, ...], deadline: Deadline
) -> dict[str, RewardStructure]:
    known = set(actions)
    structures: dict[str, RewardStructure] = {}
    for position, structure in enumerate(file.all(RewardStructure), 1):
        name = structure.name or str(position)
        if name in structures:
            raise structure.at.error(f'there is already a reward structure "{name}"; rename one of them')
        items = []
        for item in structure.items:
            deadline.check()
            if item.action and item.action not in known:
                remedy = suggestion(item.action, actions, "remove this reward, or label a command with it")
                raise item.at.error(f"no command has the action '{item.action}'; {remedy}")
            guard = scope.typed(item.guard, "bool", "the guard of a reward")
            value = scope.typed(item.value, "double", "a reward")
            items.append(Reward(item.action, guard, value, at=item.at))
        structures[name] = RewardStructure(name, tuple(items), at=structure.at)
    return structures
