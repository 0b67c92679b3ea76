"""Show the common options of a call in the API reference, as `inspect.signature` does."""

import inspect

import griffe


class CommonOptions(griffe.Extension):
    def on_function(self, *, func, **details):
        if not any(str(decorator.value) == "front_door" for decorator in func.decorators):
            return
        del func.parameters["options"]
        for name, each in inspect.signature(griffe.dynamic_import(func.path)).parameters.items():
            if name not in func.parameters:
                kind, default = griffe.ParameterKind.keyword_only, repr(each.default)
                func.parameters.add(griffe.Parameter(name, kind=kind, default=default))
