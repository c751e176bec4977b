"""What a class offers to its users."""

import dataclasses


def members(kind):
    """Its public methods, properties and fields, with those that it inherits."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    declared = [name for base in kind.__mro__ for name in vars(base).get("__annotations__", ())]
    names = {*dir(kind), *declared, *(field.name for field in fields)}
    return sorted(name for name in names if not name.startswith("_"))
