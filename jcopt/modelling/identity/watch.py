"""Notices, in microseconds, that something which a problem's functions can reach is no longer as it was."""

import gc
import operator
import types
import zlib

import numpy as np

from jcopt.modelling.identity.description import Description
from jcopt.modelling.identity.ownership import is_users_class, is_users_module


class Watch:
    """It compares objects by what they refer to, and arrays by their bytes. A new object is a change, even if equal."""

    def __init__(self, source: Description) -> None:
        self._arrays, self._holders = source.arrays, list[object]()
        self._classes = [each for each in source.objects if isinstance(each, type) and is_users_class(each)]
        for each in source.objects:
            if isinstance(each, types.FunctionType):
                self._holders += [each, *(each.__closure__ or ())]
            elif not isinstance(each, type | types.ModuleType | types.CodeType | tuple):
                attributes = getattr(each, "__dict__", None)
                self._holders += [each] if attributes is None else [each, attributes]
        scopes = [function.__globals__ for function in source.functions]
        scopes += [vars(each) for each in source.objects if is_users_module(each)]
        distinct = {id(scope): scope for scope in scopes}.values()
        self._globals = [(scope, name) for scope in distinct for name in source.names & scope.keys()]
        self._references, self._checksums = self._look()

    @property
    def has_changed(self) -> bool:
        references, checksums = self._look()
        if checksums != self._checksums or len(references) != len(self._references):
            return True
        return not all(map(operator.is_, references, self._references))

    def _look(self) -> tuple[list[object], list[int]]:
        references = gc.get_referents(*self._holders)
        references += [scope.get(name) for scope, name in self._globals]
        for each in self._classes:
            references += vars(each).values()
        return references, [zlib.crc32(array.ravel().view(np.uint8).data) for array in self._arrays]
