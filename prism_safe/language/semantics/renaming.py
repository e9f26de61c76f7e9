"""Module renaming: each module as a written module and the names to replace in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from prism_safe.language.syntax.declarations import File, Formula, Module, ModuleCopy, VariableDeclaration
from prism_safe.language.syntax.source import Place
from prism_safe.support.wording import listing, suggestion


@dataclass(frozen=True)
class Instance:
    """A module of the model: a written `body`, and the renaming to apply to it if the module is a copy."""

    name: str
    body: Module
    renaming: Mapping[str, str]
    at: Place

    def rename(self, name: str) -> str:
        return self.renaming.get(name, name)

    @property
    def variables(self) -> list[VariableDeclaration]:
        if not self.renaming:
            return list(self.body.variables)
        return [replace(item, name=self.rename(item.name), at=self.at) for item in self.body.variables]


def instances(file: File) -> list[Instance]:
    """Return the modules of a file in their order. A copy may precede its base, and may itself be copied."""
    modules: dict[str, Module | ModuleCopy] = {}
    for item in file.items:
        if isinstance(item, Module | ModuleCopy) and modules.setdefault(item.name, item) is not item:
            cause = f"module '{item.name}' is already declared in line {modules[item.name].at.line}"
            raise item.at.error(f"{cause}; rename one of them")
    if not modules:
        raise file.at.error("this file has no module; a model needs at least one 'module ... endmodule'")
    formulas = {formula.name for formula in file.all(Formula)}
    done = {module.name: Instance(module.name, module, {}, module.at) for module in file.all(Module)}
    for name in modules:
        for copy in reversed(_unfinished_bases(name, modules, done)):
            done[copy.name] = _copied(copy, done[copy.base.name], formulas)
    return [done[name] for name in modules]


def _unfinished_bases(
    name: str, modules: Mapping[str, Module | ModuleCopy], done: Mapping[str, Instance]
) -> list[ModuleCopy]:
    """Return the chain of copies that leads from the module `name`, base by base, to one that is `done`."""
    chain: dict[str, ModuleCopy] = {}
    while name not in done and isinstance(copy := modules[name], ModuleCopy):
        chain[name] = copy
        name = copy.base.name
        if name in chain:
            raise copy.at.error(f"modules are copies of each other ({listing(chain)}); write one of them out")
        if name not in modules:
            remedy = suggestion(name, modules, f"the modules are {listing(modules)}")
            raise copy.base.at.error(f"unknown module '{name}'; {remedy}")
    return list(chain.values())


def _copied(copy: ModuleCopy, base: Instance, formulas: set[str]) -> Instance:
    """Check a copy's renaming, and return its instance, in which that renaming follows the one of its base."""
    own: dict[str, str] = {}
    for item in copy.renamings:
        if item.old in own:
            raise item.at.error(f"'{item.old}' is renamed twice; keep one of the two")
        if item.old in formulas:
            raise item.at.error(
                f"the formula '{item.old}' cannot be renamed, because formulas are expanded first; "
                "rename the variables and constants in it"
            )
        own[item.old] = item.new
    for variable in base.variables:
        if variable.name not in own:
            raise copy.at.error(
                f"the copy would share the variable '{variable.name}' with module '{base.name}'; "
                f"add {variable.name}=NEW_NAME to the renaming"
            )
    renaming = own | {old: own.get(new, new) for old, new in base.renaming.items()}
    return Instance(copy.name, base.body, renaming, copy.at)
