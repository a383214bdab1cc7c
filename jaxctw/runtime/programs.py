"""A bounded store of jitted functions, in which user code is known by its traced program.

`jax.jit` knows a static argument by its hash. It would serve an old program after a simulator's
attribute changed, compile an equal simulator again, and keep every program for ever.
"""

import abc
import collections
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from jaxctw.base.tracing import is_plain_call
from jaxctw.runtime.disk_cache import keeps_traces, kept_trace
from jaxctw.runtime.fingerprint import Fingerprint
from jaxctw.runtime.memory import is_short_of_maps
from jaxctw.runtime.rehearsal import AlreadyCompiled, is_rehearsal, rehearse
from jaxctw.runtime.retracing import own_context

_IN_USE = 32  # programs: more than one estimate has, or its rounds would each compile again

_running: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("running")


class UserCode(abc.ABC):
    """A static argument that holds a user's function. It lives for one call of the library.

    A subclass calls `fingerprint` whenever it is traced, which records what a program depends on.
    """

    def __init__(self) -> None:
        self.seen: dict[Hashable, Fingerprint] = {}
        self.uses = 0

    @property
    @abc.abstractmethod
    def settings(self) -> Hashable:
        """Everything about it but the user's function."""

    @abc.abstractmethod
    def examine(self, request: Any) -> Fingerprint:
        """Trace the user's function afresh, at the sizes in `request`."""

    def fingerprint(self, request: Hashable) -> Fingerprint:
        """`examine`, done once for each request."""
        self.uses += 1
        if request not in self.seen:
            self.seen[request] = self.examine(request)
        return self.seen[request]


@dataclasses.dataclass(eq=False)
class _Entry:
    signature: Hashable
    jitted: Any = None
    depends_on: dict[tuple[int, Hashable], Fingerprint] = dataclasses.field(default_factory=dict)
    reusable: bool = True
    has_run: bool = False

    def serves(self, codes: list[UserCode]) -> bool:
        return self.reusable and all(
            then.stands_for(codes[index].fingerprint(request))
            for (index, request), then in list(self.depends_on.items())
        )


class Programs:
    """The `size` most recently used programs, or fewer if the process is short of memory maps.

    With `runs_code`, each is taken to depend on its user code even if JAX traced none of it anew.
    """

    def __init__(self, size: int, *, runs_code: bool = False) -> None:
        self._size, self._runs_code = size, runs_code
        self._entries: collections.OrderedDict[_Entry, int] = collections.OrderedDict()
        self._lock = threading.Lock()

    def call(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        static: Sequence[int],
        options: dict[str, Any],
        context: Hashable,
        donate_first: bool,
    ) -> Any:
        """`jit(function)(*args)`. Calls share a program only if their `context` is equal."""
        leaves, tree = jax.tree.flatten([None if i in static else x for i, x in enumerate(args)])
        fixed = {i: x for i, x in enumerate(args) if i in static}
        codes: list[UserCode] = []
        signature: Any = (
            function,
            _without_code((tree, *fixed.values()), codes),
            tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves),
            tuple(options.items()),
            context,
        )
        donated = range(len(jax.tree.leaves(args[0])) if donate_first else 0)
        entry = self._find(signature, codes) or _Entry(signature, _jit(function, options, donated))
        if is_rehearsal() and entry.depends_on and entry.has_run:
            raise AlreadyCompiled

        def trace(*leaves: Any) -> Any:
            before = [code.uses for code in codes]
            given = jax.tree.unflatten(tree, leaves)
            result = function(*(fixed.get(i, x) for i, x in enumerate(given)))
            for index, code in enumerate(codes):
                if self._runs_code or code.uses > before[index]:
                    entry.depends_on |= {(index, r): found for r, found in code.seen.items()}
            returned: list[UserCode] = []
            _without_code(jax.tree.structure(result), returned)
            if returned or any(found.holds_tracers for found in entry.depends_on.values()):
                entry.reusable = False
            return result

        def kept(*leaves: Any) -> Any:
            name = function.__module__, function.__qualname__
            return kept_trace(trace, leaves, (name, *signature[1:]))

        keeps = self._is_own(function) and keeps_traces() and _are_free(leaves)
        token = _running.set(kept if keeps else trace)
        try:
            with own_context():
                result = rehearse(entry.jitted, leaves) if is_rehearsal() else entry.jitted(*leaves)
            entry.has_run |= not is_rehearsal()
        finally:
            _running.reset(token)
        self._keep(entry)
        # An exported program commits its results to a device, which would change what follows.
        return jax.device_put(jax.device_get(result)) if keeps else result

    def _is_own(self, function: Callable[..., Any]) -> bool:
        """Whether the library's source alone determines what `function` traces to."""
        return not self._runs_code and function.__module__.startswith("jaxctw.")

    def _find(self, signature: Hashable, codes: list[UserCode]) -> _Entry | None:
        wanted = hash(signature)
        with self._lock:
            alike = [entry for entry, hashed in reversed(self._entries.items()) if hashed == wanted]
        return next((e for e in alike if e.signature == signature and e.serves(codes)), None)

    def _keep(self, entry: _Entry) -> None:
        with self._lock:
            hashed = self._entries.pop(entry, None)
            if entry.reusable:
                self._entries[entry] = hash(entry.signature) if hashed is None else hashed
            is_crowded = hashed is None and len(self._entries) > _IN_USE and is_short_of_maps()
            while len(self._entries) > (_IN_USE if is_crowded else self._size):
                self._entries.popitem(last=False)


def _are_free(leaves: list[Any]) -> bool:
    """Whether this is a plain call on arrays that the user has not placed on some device."""
    return is_plain_call(leaves) and not any(getattr(x, "committed", False) for x in leaves)


def _jit(function: Callable[..., Any], options: dict[str, Any], donated: range) -> Any:
    """JAX may trace a stored function again, and must then see the present call's user code."""

    def run(*leaves: Any) -> Any:
        return _running.get()(*leaves)

    run.__name__ = run.__qualname__ = function.__name__
    return jax.jit(run, compiler_options=options or None, donate_argnums=tuple(donated))


def _without_code(value: Any, codes: list[UserCode]) -> Hashable:
    """A static value with its user code moved to `codes`."""
    if isinstance(value, UserCode):
        if value not in codes:
            codes.append(value)
        return codes.index(value), value.settings
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _without_code((value.node_data(), value.children()), codes)
    if isinstance(value, tuple | list):
        return type(value), *(_without_code(item, codes) for item in value)
    return value
