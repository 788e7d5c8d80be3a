"""A Griffe extension: where the source alone does not tell, take what `help` shows."""

import inspect
import re
import textwrap

import griffe

import dilated_jax as dj
from dilated_jax.options import Options, plain_type


class AsInHelp(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for module in (dj, dj.adversaries, dj.kernels, dj.learners, dj.mdps):
            for name in module.__all__:
                live, path = getattr(module, name), f"{module.__name__}.{name}"
                read = pkg.modules_collection[path]
                read = read.final_target if read.is_alias else read
                if inspect.isclass(live) and issubclass(live, Options):
                    _show_options(read, live)
                elif inspect.isfunction(live):
                    _show_function(read, live)


def _show_options(read, live):
    """Options are inherited fields, which the class lists in a docstring that it makes itself."""
    parameters = [
        griffe.Parameter(
            name,
            annotation=inspect.formatannotation(plain_type(live.model_fields[name].annotation)),
            kind=griffe.ParameterKind.keyword_only,
            default=repr(parameter.default),
        )
        for name, parameter in inspect.signature(live).parameters.items()
    ]
    read.members.clear()
    this = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    init = griffe.Function("__init__", parameters=griffe.Parameters(this, *parameters))
    read.set_member("__init__", init)
    read.docstring.value = re.sub(r"(?m)^(    \w+) \(.*?\):", r"\1:", live.__doc__)


def _show_function(read, live):
    """Give validated arguments their plain types, and a closing doctest its heading."""
    if "__signature__" in vars(live):
        for name, parameter in inspect.signature(live).parameters.items():
            read.parameters[name].annotation = inspect.formatannotation(parameter.annotation)
    text, prompt, example = read.docstring.value.partition("\n>>> ")
    if prompt:
        read.docstring.value = f"{text}\nExamples:{textwrap.indent(prompt + example, '    ')}"
