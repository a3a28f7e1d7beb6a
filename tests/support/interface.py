"""The public interface as plain data. Run this module to print that of the installed release."""

import dataclasses
import enum
import inspect
import json

import irjax

# Users get these and do not make them, so their fields count and their constructors do not.
RECEIVED = "Result", "Context", "LevelChoice", "State"


def members(kind):
    if kind is irjax.solver.State:
        return ["cost", "nfev", "running"]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for name in vars(kind) if not name.startswith(("_", "tree_"))]
    return sorted({name for name in (*fields, *own) if not name.startswith("_")})


def describe(thing):
    if isinstance(thing, enum.EnumMeta):
        return {"values": {member.name: member.value for member in thing}}
    entry = {"members": members(thing)} if inspect.isclass(thing) else {}
    if thing.__name__ not in RECEIVED:
        parameters = inspect.signature(thing).parameters.values()
        written = {
            p: p.name if p.default is p.empty else f"{p.name}={p.default!r}" for p in parameters
        }
        entry["positional"] = [written[p] for p in written if p.kind == p.POSITIONAL_OR_KEYWORD]
        entry["keywords"] = [written[p] for p in written if p.kind == p.KEYWORD_ONLY]
    return entry


def interface():
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in (irjax, irjax.methods, irjax.solver)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
