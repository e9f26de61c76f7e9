"""Saves and restores all that an environment and its wrappers hold.

The user's own objects take the steps, since their functions may refer to them by name. But their attributes are copies
meanwhile, and afterwards the originals are put back. `copy.deepcopy` is no use here: it builds some environments anew.
"""

from __future__ import annotations

import copyreg
import enum
import io
import logging
import pickle
import random
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from unittest import mock

import gymnasium
import numpy as np

from prism_safe.gym.exploring.uniform import Uniform
from prism_safe.gym.wrappers import active_layers, layers

Attribute = tuple[int, str]  # the position of a layer, from the outside in, and a name in it
_PROTOCOL = 4  # the next one rebuilds an array as a view of another
_SCALARS = bool, int, float, complex, str, bytes, type(None), range, np.number, np.bool_, np.str_, enum.Enum
# These are taken to have no part in the state, and are never copied.
_FIXED = (
    type,
    types.FunctionType,
    types.ModuleType,
    logging.Logger,
    gymnasium.Space,
    gymnasium.envs.registration.EnvSpec,
    mock.NonCallableMock,
)
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


class NotCopied(BaseException):
    """An attribute cannot be saved or restored. The message is for the user."""


class Snapshot(NamedTuple):
    """The attributes of all layers at one moment."""

    direct: tuple[dict[str, Any], ...]  # for each layer, those that cannot change in place
    pickled: dict[Attribute, bytes]  # the others, as parts of one stream, so that shared objects stay shared

    def value(self, attribute: Attribute) -> Any:
        """Return something that can be hashed, and is equal in two snapshots if the attribute is."""
        return self.pickled.get(attribute) or _comparable(self.direct[attribute[0]].get(attribute[1]))

    def differences(self, other: Snapshot) -> list[Attribute]:
        """Return the attributes in which two snapshots differ."""
        if _are_equal(self, other):
            return []
        found = [
            key for key in self.pickled | other.pickled if self.pickled.get(key) != other.pickled.get(key)
        ]
        for layer, (own, others) in enumerate(zip(self.direct, other.direct, strict=True)):
            if not _are_equal(own, others):
                changed = [name for name, value in own.items() if value is not others.get(name)]
                changed += [name for name in others if name not in own] if own.keys() != others.keys() else []
                names = (name for name in changed if _differ(own.get(name), others.get(name)))
                found += [(layer, name) for name in names if (layer, name) not in found]
        return found


class Sandbox:
    """While it is `entered`, each generator that the environment had is replaced by the given one.

    A flat sandbox copies objects one after the other, and not one inside the other. That is slower, but it also takes
    long chains, and objects that are in each other's sets.
    """

    def __init__(self, env: Any, generator: np.random.Generator, *, is_flat: bool) -> None:
        self.env, self._generator, self._is_flat = env, generator, is_flat
        # Objects, with the attributes that are yet to be saved.
        self._put_off: list[tuple[Any, dict[str, Any]]] = []
        self.layers = [*layers(env), env.unwrapped]
        self.generators: list[Any] = []  # any others that the last snapshot to be restored has
        self.uncopied: set[str] = set()  # the types of the objects that could not be copied
        self._shared: dict[int, Any] = {id(one): one for one in (*self.layers, generator)}
        self._stand_ins: dict[int, Any] = {}
        self._is_direct: dict[type, bool] = {}
        self._is_copied: dict[type, bool] = {}
        self._is_entered = False
        self._idle = _idle_layers(env)
        self._active = [vars(layer) for layer in self.layers if not any(layer is one for one in self._idle)]
        self._names = [
            type(one).__name__ for one in self.layers if any(vars(one) is own for own in self._active)
        ]

    @contextmanager
    def entered(self) -> Iterator[None]:
        """In the block, the environment works on copies of its attributes, and shows nothing on a screen."""
        originals = [dict(vars(layer)) for layer in self.layers]
        try:
            self.restore(self.save())
            self._is_entered = True
            vars(self.layers[-1]).update(_np_random=self._generator, _np_random_seed=-1)
            if getattr(self.layers[-1], "render_mode", None) == "human":
                vars(self.layers[-1])["render_mode"] = None
            for layer in self._idle:
                vars(layer).update(step=_passing(layer.env, "step"), reset=_passing(layer.env, "reset"))
            yield
        finally:
            for layer, original in zip(self.layers, originals, strict=True):
                vars(layer).clear()
                vars(layer).update(original)

    def save(self) -> Snapshot:
        """Return the present attributes."""
        direct, pickled, stream, pickler = [], {}, None, None
        for position, attributes in enumerate(self._active):
            direct.append(own := attributes.copy())
            for name, value in attributes.items():
                if self._is_direct.get(type(value)) or id(value) in self._shared or self._stays(value):
                    continue
                if pickler is None or stream is None:
                    pickler = _Pickler(stream := io.BytesIO(), self)
                try:
                    pickler.dump(own.pop(name))
                    while self._is_flat:
                        put_off, self._put_off = self._put_off, []
                        pickler.dump(put_off)
                        if not put_off:
                            break
                except Exception as error:
                    raise self._not_copied((position, name), error) from None
                pickled[position, name] = stream.getvalue()
                stream.seek(0)
                stream.truncate()
        return Snapshot(tuple(direct), pickled)

    def restore(self, snapshot: Snapshot) -> None:
        """Give all layers the attributes of a snapshot."""
        for attributes, own in zip(self._active, snapshot.direct, strict=True):
            attributes.clear()
            attributes.update(own)
        self.generators = []
        if snapshot.pickled:
            unpickler = _Unpickler(io.BytesIO(b"".join(snapshot.pickled.values())), self)
            for position, name in snapshot.pickled:
                try:
                    self._active[position][name] = unpickler.load()
                    while self._is_flat and (put_off := unpickler.load()):
                        for instance, attributes in put_off:
                            _set_attributes(instance, attributes)
                except Exception as error:
                    raise self._not_copied((position, name), error) from None

    def _not_copied(self, attribute: Attribute, error: Exception) -> NotCopied:
        return NotCopied(
            f"{self.name(attribute)} cannot be copied ({error!r}), and exploring needs copies; keep it in lists, "
            "dictionaries or arrays, or outside the environment if it never changes"
        )

    def attributes(self) -> list[Attribute]:
        """Return all attributes that the layers have now."""
        return [(position, name) for position, own in enumerate(self._active) for name in own]

    def get(self, attribute: Attribute) -> Any:
        """Return the present value of an attribute, or None if the layer lacks it."""
        return self._active[attribute[0]].get(attribute[1])

    def set(self, attribute: Attribute, value: Any) -> None:
        """Give an attribute another value."""
        self._active[attribute[0]][attribute[1]] = value

    def name(self, attribute: Attribute) -> str:
        """Return an attribute as messages show it, with the class of its layer."""
        return f"{self._names[attribute[0]]}.{attribute[1]}"

    def share(self, value: Any) -> None:
        """Leave an object out of all later snapshots, because it is large and does not change."""
        self._shared[id(value)] = value

    def _stays(self, value: Any) -> bool:
        """Return whether a value cannot change in place, so that a snapshot needs no copy of it."""
        if type(value) in (tuple, frozenset):
            return all(map(self._stays, value))
        if type(value) not in self._is_direct:
            self._is_direct[type(value)] = isinstance(value, _SCALARS + _FIXED)
        return self._is_direct[type(value)]

    def reduced(self, value: Any) -> Any:
        """Return how pickle is to copy an object, or `NotImplemented` for its usual way."""
        if self._is_copied.get(type(value)) and id(value) not in self._shared:
            return NotImplemented
        if isinstance(value, Uniform):
            value.refuse()
        if isinstance(value, np.ndarray) and id(value) not in self._shared:
            return _as_view(value)
        if id(value) not in self._shared and (stand_in := self._stand_in(value)) is not value:
            is_way_to_copy = isinstance(stand_in, tuple) or stand_in is NotImplemented
            return stand_in if is_way_to_copy else self.reduced(stand_in)
        self.share(value)
        return _shared, (id(value),)

    def _stand_in(self, value: Any) -> Any:
        """Return the object itself if it is to be shared, another object to share, or a way to copy it."""
        if isinstance(value, np.random.Generator) and not self._is_entered:
            return self._generator
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
            return _generator, (pickle.dumps(value),)
        if isinstance(value, io.IOBase):  # the user's log is to get no steps that never happened
            return mock.MagicMock()
        if isinstance(value, types.BuiltinFunctionType):
            return value if isinstance(value.__self__, types.ModuleType | type | None) else NotImplemented
        if isinstance(value, _FIXED):
            return value
        if isinstance(value, gymnasium.Env | gymnasium.utils.EzPickle):
            return object.__new__, (type(value),), vars(value), None, None, _set_attributes
        with suppress(Exception):
            if self._is_flat and _is_plain_object(value):
                return self._flatly(value)
            self._is_copied[type(value)] = not isinstance(value.__reduce_ex__(_PROTOCOL), str)
            return NotImplemented if self._is_copied[type(value)] else value
        self.uncopied.add(type(value).__name__)
        return value

    def _flatly(self, instance: Any) -> tuple[Any, ...]:
        """Return how to make an object with the attributes that its hash may need. The others are put off."""
        is_hashed = type(instance).__hash__ not in (object.__hash__, None)
        now, later = dict[str, Any](), dict[str, Any]()
        for name, value in vars(instance).items():
            is_needed = is_hashed and (not isinstance(value, list | set | dict) or self._is_row(value))
            (now if is_needed or self._stays(value) else later)[name] = value
        self._put_off.append((instance, later))
        return object.__new__, (type(instance),), now, None, None, _set_attributes

    def _is_row(self, value: Any) -> bool:
        return isinstance(value, list) and self._stays(tuple(value))

    def rebuilt(self, name: str) -> Any:
        """Return the function that `_shared` or `_generator` stands for in a stream."""
        if name == _shared.__name__:
            return self._shared.__getitem__

        def generator(data: bytes) -> Any:
            self.generators.append(pickle.loads(data))
            return self.generators[-1]

        return generator


def _shared(key: int) -> None:
    """Stands in a stream for an object that is not copied."""


def _generator(data: bytes) -> None:
    """Stands in a stream for a generator other than the scripted one."""


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, sandbox: Sandbox) -> None:
        super().__init__(stream, _PROTOCOL)
        self._reduced = sandbox.reduced

    def reducer_override(self, value: Any) -> Any:
        return NotImplemented if value is _shared or value is _generator else self._reduced(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, sandbox: Sandbox) -> None:
        super().__init__(stream)
        self._sandbox = sandbox

    def find_class(self, module: str, name: str) -> Any:
        return self._sandbox.rebuilt(name) if module == __name__ else super().find_class(module, name)


def _as_view(array: Any) -> Any:
    """Return how to copy a view of another array so that it stays one, which pickle by itself does not do."""
    base = array.base
    if not (type(array) is type(base) is np.ndarray and base.flags.c_contiguous) or array.dtype.hasobject:
        return NotImplemented
    offset = array.__array_interface__["data"][0] - base.__array_interface__["data"][0]
    return np.ndarray, (array.shape, array.dtype, base, offset, array.strides)


def _is_plain_object(value: Any) -> bool:
    """Return whether an object is nothing but its dictionary of attributes, and is pickled in Python's own way."""
    kind = type(value)
    is_customised = hasattr(kind, "__setstate__") or kind.__getstate__ is not object.__getstate__
    if (
        is_customised
        or kind.__reduce__ is not object.__reduce__
        or kind.__reduce_ex__ is not object.__reduce_ex__
    ):
        return False
    reduced: Any = object.__reduce_ex__(value, _PROTOCOL)
    maker, arguments, state, *items = reduced
    is_bare = maker is vars(copyreg)["__newobj__"] and len(arguments) == 1 and items == [None, None]
    return is_bare and isinstance(state, dict)


def _set_attributes(instance: Any, attributes: dict[str, Any]) -> None:
    vars(instance).update(attributes)


def _passing(inner: Any, method: str) -> Any:
    return lambda *arguments, **keywords: getattr(inner, method)(*arguments, **keywords)


def _idle_layers(env: Any) -> list[Any]:
    """Return the wrappers that only watch, and any time limit that no other wrapper can see. Steps go past them."""
    active, idle, is_seen = active_layers(env), [], False
    for layer in layers(env):
        if any(layer is one for one in active):
            is_seen = True
        elif not (is_seen and isinstance(layer, gymnasium.wrappers.TimeLimit)):
            idle.append(layer)
    return idle


def _differ(one: Any, other: Any) -> bool:
    return one is not other and not _are_equal(_comparable(one), _comparable(other))


def _are_equal(one: Any, other: Any) -> bool:
    try:
        return bool(one == other)
    except ValueError:  # numpy compares one of its numbers with each item of a tuple
        return False


def _comparable(value: Any) -> Any:
    return value if isinstance(value, (*_SCALARS, tuple, frozenset)) else id(value)
