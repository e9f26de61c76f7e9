"""The players of a turn-based game, and which moves each of them owns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from prism_safe.language.semantics.composition import Modules, Move
from prism_safe.language.syntax.declarations import File, ModelType, Owned, Player, System
from prism_safe.support.wording import listing, suggestion


@dataclass(frozen=True)
class Ownership:
    """The players' names, and the number, from 0, of the player who owns an action or a module."""

    players: tuple[str, ...] = ()
    actions: Mapping[str, int] = field(default_factory=dict)
    modules: Mapping[str, int] = field(default_factory=dict)

    def owner(self, move: Move) -> int | None:
        """Return the owner of a move, if it has one. Owning a module covers only its commands without an action."""
        return self.actions.get(move.action) if move.action else self.modules.get(move.parties[0].module)


def ownership(file: File, kind: ModelType | None, modules: Modules, actions: Sequence[str]) -> Ownership:
    """Check the `player` blocks of a file. One that has some and names no type of model is a game."""
    players = file.all(Player)
    if not players:
        if kind and kind.name == "smg":
            raise kind.at.error(
                "this game has no players; declare each as in: player robot [go], [wait] endplayer"
            )
        return Ownership()
    if kind and kind.name != "smg":
        raise players[0].at.error(f"only a game has players; change the type in line {kind.at.line} to smg")
    _refuse_unsupported(file, modules)
    names: list[str] = []
    of_actions: dict[str, int] = {}
    of_modules: dict[str, int] = {}
    for number, player in enumerate(players):
        if player.name in names:
            raise player.at.error(f"there is already a player '{player.name}'; rename one of them")
        names.append(player.name)
        for item in player.owned:
            _check_known(item, modules, actions)
            owners, shown = (
                (of_actions, f"[{item.name}]") if item.is_action else (of_modules, f"'{item.name}'")
            )
            if owners.setdefault(item.name, number) != number:
                raise item.at.error(
                    f"{shown} already belongs to player '{names[owners[item.name]]}'; give it to only one"
                )
    return Ownership(tuple(names), of_actions, of_modules)


def _check_known(item: Owned, modules: Modules, actions: Sequence[str]) -> None:
    if item.is_action and item.name not in actions:
        other = (
            "write a module without brackets"
            if item.name in modules
            else "remove it, or label a command with it"
        )
        raise item.at.error(
            f"no command has the action '{item.name}'; {suggestion(item.name, actions, other)}"
        )
    if not item.is_action and item.name not in modules:
        other = (
            f"write an action as [{item.name}]"
            if item.name in actions
            else f"the modules are {listing(modules)}"
        )
        raise item.at.error(f"unknown module '{item.name}'; {suggestion(item.name, modules, other)}")


def _refuse_unsupported(file: File, modules: Modules) -> None:
    for system in file.all(System):
        raise system.at.error(
            "a system block is not supported in a game; remove it, and synchronise by actions"
        )
    for update in (one for commands in modules.values() for command in commands for one in command.updates):
        if update.upper:
            raise update.at.error("intervals are not supported in a game; replace them by numbers")
