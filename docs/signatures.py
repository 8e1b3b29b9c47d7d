"""Tells mkdocstrings the arguments of Equinox modules, which it cannot read from their source."""

import dataclasses
import inspect
from typing import Any

import griffe


def _parameter(parameter: inspect.Parameter) -> griffe.Parameter:
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    return griffe.Parameter(parameter.name, kind=kind, default=default)


class Signatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        live = griffe.dynamic_import(cls.path)
        if dataclasses.is_dataclass(live):
            arguments = inspect.signature(live.__init__).parameters.values()
            public = [_parameter(each) for each in arguments if each.name[0] != "_"]
            cls.set_member(
                "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*public))
            )
